"""Small numerical pieces that several methods share."""

import math


def clip(value: float, low: float, high: float) -> float:
    """`value` within [low, high]."""
    return low if value < low else high if value > high else value


def retention(rate: float, dt: float) -> tuple[float, float]:
    """The exact step of x' = u − rate·x with u held: x ← kept·x + gathered·u. Returns (kept, gathered)."""
    exponent = rate * dt
    return math.exp(-exponent), -math.expm1(-exponent) / rate if exponent else dt
