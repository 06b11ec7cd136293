"""The search over conditions, and what it reports."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from dilutio.core.arrays import Array
from dilutio.core.errors import JobError
from dilutio.engine import Engine
from dilutio.model.steady_state import SteadyState
from dilutio.studies.optimize.branch import MAX_DILUTION, Branch
from dilutio.studies.optimize.process import Process
from dilutio.studies.stages import Progress, silent

#: For so many conditions, the points on each axis of the grid from whose best the search begins.
_GRID = {1: 9, 2: 5, 3: 4, 4: 3}
_CURVE_POINTS = 60


class OperatingPoint(NamedTuple):
    """A stable steady state."""

    dilution: float
    productivity: float
    concentrations: dict[str, float]
    #: The part of the washout rate by which the dilution rate stays under it.
    margin: float | None
    #: The hours in which the slowest disturbance falls to 1/e.
    time_constant: float
    #: Whether washout is stable too, so that a large disturbance can lose the culture for good.
    bistable: bool


@dataclass(frozen=True)
class Optimum:
    """The best point, and under the same conditions a safer one and the curve of all."""

    best: OperatingPoint
    safe: OperatingPoint
    #: The best values of what `[optimize] vary` lists.
    conditions: dict[str, float]
    temperature: float | None
    #: The dilution rate above which no stable culture exists; None if there is no such rate.
    washout: float | None
    curve: list[OperatingPoint] = field(repr=False)
    #: Of the productivity, and of each species.
    unit: str
    units: dict[str, str]
    warnings: list[str]

    def as_json(self) -> dict[str, Any]:
        """Plain data."""
        return {
            **self.best._asdict(),
            "temperature": self.temperature,
            "conditions": self.conditions,
            "washout": self.washout,
            "unit": self.unit,
            "safe": self.safe._asdict(),
            "curve": {key: [getattr(p, key) for p in self.curve] for key in ("dilution", "productivity")},
            "warnings": self.warnings,
        }


def optimize(
    file: str | Path, *, constants: Mapping[str, float] | None = None, progress: Progress = silent
) -> Optimum:
    """The most productive stable steady state of a reactor file's `[model]`.

    `constants` may also hold steady values of signals, and values of parameters. Raises `InputError` for bad
    input, and `JobError` if the culture always washes out.
    """
    engine, given = Engine.from_file(file), dict(constants or {})
    if own := {name: given.pop(name) for name in given.keys() & engine.file.constants.keys()}:
        engine = Engine.from_file(file, constants=own)
    process = Process(engine.plan, given)
    varied = _best_conditions(process, progress)
    branch = Branch(process, varied, whole=True)
    if not (best := branch.best()) or not math.isfinite(branch.productivity(best)):
        raise JobError(
            f"{file}: the model has no stable steady state with a living culture in the range that was "
            "searched. Check the feed, the signs of the yields, and that growth can outrun death."
        )
    if best.dilution > MAX_DILUTION / 2:
        raise JobError(f"{file}: the productivity rises without end. Give [optimize] a range for dilution.")
    washout = branch.end if branch.end < MAX_DILUTION else None

    def point(state: SteadyState) -> OperatingPoint:
        empty = process.chemostat.washout(state.dilution, branch.conditions)
        return OperatingPoint(
            state.dilution,
            branch.productivity(state),
            dict(zip(process.network.species, state.concentrations.tolist(), strict=True)),
            washout and 1 - state.dilution / washout,
            -1 / float(state.eigenvalues[0].real),
            bool(empty and empty.stable),
        )

    lowest = process.settings.dilution[0] if process.settings.dilution else 0.0
    reserve = max((1 - process.settings.margin) * (washout or math.inf), lowest)
    safe = best if best.dilution <= reserve else branch.at(reserve) or best
    top = washout or 2 * best.dilution
    rates = top * (1 - np.linspace(1, 0, _CURVE_POINTS + 1)[1:] ** 2)  # closer where the curve falls
    curve = [point(state) for state in map(branch.at, sorted({*rates.tolist(), best.dilution})) if state]
    species = process.network.model.species
    result = Optimum(
        *(point(best), point(safe), varied, process.temperature(varied), washout, curve),
        *(process.unit, {name: own.unit for name, own in species.items()}, []),
    )
    result.warnings.extend(_doubts(process, branch, result))
    return result


def _best_conditions(process: Process, progress: Progress) -> dict[str, float]:
    if not (ranges := process.ranges):
        return {}
    low, high = np.array([*ranges.values()]).T
    done = count()

    def named(shares: Array) -> dict[str, float]:
        return dict(zip(ranges, (low + shares * (high - low)).tolist(), strict=True))

    def merit(shares: Array) -> float:
        progress("Searching the conditions", next(done), None)
        branch = Branch(process, named(shares), whole=False)
        return branch.productivity(branch.best())

    grid = np.array([*product(np.linspace(0, 1, _GRID[len(ranges)]), repeat=len(ranges))])
    merits = np.array([merit(shares) for shares in grid])
    start, living = grid[merits.argmax()], merits[np.isfinite(merits)]
    if not len(living):
        return named(start)
    scale = abs(living).max() or 1.0
    found = minimize(
        lambda shares: -max(merit(shares), living.min() - scale) / scale,
        start,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(ranges),
        options={"eps": 1e-6, "ftol": 1e-11, "gtol": 1e-5, "maxfun": 100 * len(ranges)},
    )
    return named(found.x if -found.fun * scale >= living.max() else start)


def _doubts(process: Process, branch: Branch, found: Optimum) -> Iterator[str]:
    best, settings = found.best, process.settings
    searched = {"The dilution rate": (best.dilution, settings.dilution or (branch.states[0].dilution,))}
    searched |= {name: (found.conditions[name], span) for name, span in process.ranges.items()}
    for name, (value, ends) in searched.items():
        if any(math.isclose(value, end, rel_tol=1e-6, abs_tol=1e-9) for end in ends):
            yield f"{name} is at the end of its range, {value:g}. The best point may lie beyond it."
    if best.margin is not None and best.margin < settings.margin:
        yield f"The best point is only {best.margin:.1%} under washout. Run at the safe point, or under feedback."
    if found.washout and (beyond := process.chemostat.steady_state(1.001 * found.washout, branch.conditions)):
        yield f"Above {beyond.dilution:.3g} 1/h the culture does not wash out, but it does not settle either."
    if best.bistable:
        where = "both points" if found.safe.bistable else "the best point"
        yield f"Washout is stable too at {where}. Start slowly, from a dense culture: an upset can lose it."
