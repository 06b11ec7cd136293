"""The bundle of closed-loop interval observers of Bernard & Gouzé (2003), stepped all at once."""

import math
from collections.abc import Sequence

import numpy as np

from dilutio.core.arrays import Array
from dilutio.estimators.enclosures import Flow, Span

_DIRECTIONS = 5
#: The sign with which each row of the members is corrected.
_SIGNS = np.array([[-1.0], [-1.0], [1.0], [1.0]])


class Bundle:
    """A column is a member; the rows are z1⁻, z1⁺, z2⁻ and z2⁺, the invariants of S and of P.

    Each gain θ is taken in five directions (cos φ, sin φ) from 0° to 90°, beside one member without
    correction. A member stays an enclosure while θ·cos φ·dt ≤ ε and θ·sin φ·dt ≤ 4ε, so gains are capped.
    """

    def __init__(self, gains: Sequence[float], floor: float) -> None:
        angles = np.linspace(0, math.pi / 2, _DIRECTIONS)
        first, second = (np.append(0.0, np.outer(gains, part(angles))) for part in (np.cos, np.sin))
        self._gains = np.array([first, first, second, second])
        self._caps = floor * np.array([[1.0], [1.0], [4.0], [4.0]])
        self._floor = floor
        self.shape = self._gains.shape

    def alike(self, first: Span, second: Span) -> Array:
        """Members that all have these bounds."""
        return np.broadcast_to(np.array([*first, *second])[:, None], self.shape).copy()

    def carry(self, members: Array, first: Flow, second: Flow) -> Array:
        """`Flow.carry` for every member."""
        least, most = first.kept
        feed, added, sides = np.array(
            [(*first.feed, *second.feed), (*first.added, *second.added), (-1.0, 1.0, -1.0, 1.0)]
        )[:, :, None]
        excess = members - feed
        kept: Array = (most + least) / 2 * excess + (most - least) / 2 * sides * np.abs(excess)
        kept += feed + added
        return kept

    def correct(self, members: Array, dt: float, first: Span, second: Span, ratio: Span) -> Array:
        """Correct by bounds on the ratio. `first` and `second` bound what the measured species add to z."""
        to_first, to_second, target = np.array(
            [
                (first[1], first[0], first[0], first[1]),
                (second[0], second[1], second[1], second[0]),
                (ratio[0], ratio[1], ratio[1], ratio[0]),
            ]
        )[:, :, None]
        s = np.maximum(members[[0, 1, 0, 1]] + to_first, 0.0)
        p = np.maximum(members[[2, 3, 2, 3]] + to_second, self._floor)
        corrected: Array = members + _SIGNS * np.minimum(self._gains * dt, self._caps) * (
            s / (s + p) - target
        )
        return corrected

    @staticmethod
    def envelope(members: Array) -> tuple[Span, Span]:
        """The greatest lower and the least upper bound of each invariant."""
        rows = members.tolist()
        return (max(rows[0]), min(rows[1])), (max(rows[2]), min(rows[3]))
