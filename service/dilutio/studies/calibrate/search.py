"""Least squares over replays."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from dilutio.core.arrays import Array
from dilutio.core.errors import InputError, JobError

#: The step of a difference quotient, as a share of a constant's size. Estimates may have kinks, so it is coarse.
_STEP = 1e-3
_MAX_STEPS = 60
#: The least singular value of the sensitivities, scaled to length 1, at which constants can be told apart.
_DISTINCT = 0.01


class Unknown(NamedTuple):
    """A constant to fit."""

    name: str
    start: float
    low: float
    high: float

    @property
    def size(self) -> float:
        """The change that counts as large."""
        span = self.high - self.low
        return abs(self.start) or (span if math.isfinite(span) else 1.0)


class Found(NamedTuple):
    values: list[float]
    #: What the user should know of them.
    doubts: list[str]


def search(unknowns: Sequence[Unknown], errors: Callable[[Sequence[float]], Array]) -> Found:
    """The constants with the least sum of squared errors near their start, by a trust-region method."""
    start, low, high, size = (
        np.array([getattr(u, key) for u in unknowns]) for key in ("start", "low", "high", "size")
    )

    def constants(scaled: Array) -> list[float]:
        return [float(value) for value in np.clip(start + (scaled - 1) * size, low, high)]

    def sensitivities(scaled: Array) -> Array:
        """Forward differences, or backward ones where the step forward leaves the bounds or the estimates."""
        here, columns = errors(constants(scaled)), []
        for at, step in enumerate(_STEP * np.eye(len(scaled))):
            for moved in (constants(scaled + step), constants(scaled - step)):
                change = (moved[at] - constants(scaled)[at]) / size[at]
                if abs(change) > _STEP / 100 and np.isfinite(there := errors(moved)).all():
                    columns.append((there - here) / change)
                    break
            else:
                columns.append(np.zeros_like(here))
        return np.column_stack(columns)

    ones = np.ones(len(unknowns))
    if idle := [
        u.name for u, column in zip(unknowns, sensitivities(ones).T, strict=True) if not column.any()
    ]:
        raise InputError(
            f"The estimates at the lab samples do not change with {', '.join(idle)}. "
            "Fit another constant, or start from another value with --set."
        )
    result = least_squares(
        lambda scaled: errors(constants(scaled)),
        ones,
        sensitivities,
        bounds=(1 + (low - start) / size, 1 + (high - start) / size),
        ftol=1e-3,
        xtol=_STEP,
        gtol=1e-10,
        max_nfev=_MAX_STEPS,
    )
    if not result.success:
        raise JobError(
            f"The search did not settle in {_MAX_STEPS} steps. Fit fewer constants, bound them, or start nearer."
        )
    values = constants(result.x)
    return Found(values, _doubts(unknowns, values, result.jac))


def _doubts(unknowns: Sequence[Unknown], values: Sequence[float], sensitivities: Array) -> list[str]:
    doubts = [
        f"{unknown.name} ends at its bound, {bound:g}, so the bound chose it and not the data."
        for unknown, value in zip(unknowns, values, strict=True)
        for bound in (unknown.low, unknown.high)
        if abs(value - bound) <= _STEP * unknown.size
    ]
    lengths = np.linalg.norm(sensitivities, axis=0)
    _, strengths, directions = np.linalg.svd(
        sensitivities / np.where(lengths, lengths, 1.0), full_matrices=False
    )
    if strengths[-1] < _DISTINCT:
        names = [
            unknown.name for unknown, part in zip(unknowns, directions[-1], strict=True) if abs(part) > 0.2
        ]
        doubts.append(
            f"The samples do not determine {' and '.join(names)}: other values fit as well. Fit fewer."
        )
    return doubts
