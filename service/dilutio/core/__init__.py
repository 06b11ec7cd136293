"""Signals and their quality, expressions, units, settings and the block protocol."""
