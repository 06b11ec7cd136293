"""`[fit]` and `[optimize]`."""

from dilutio.core.settings import Settings


class Fit(Settings):
    """What `dilutio fit` identifies."""


class Optimize(Settings):
    """What `dilutio optimize` searches."""
