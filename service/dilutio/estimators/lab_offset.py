"""Correcting any estimate with lab samples."""

import math
from bisect import bisect_left
from typing import NamedTuple

from dilutio.core.block import Estimator, Input, Inputs, Needs, Output, Outputs, Sample, Wire
from dilutio.core.errors import InputError, did_you_mean
from dilutio.core.settings import Field, Name, NonNegative, Number, Positive
from dilutio.core.signals import TIME_TOLERANCE

_HORIZON, _MAX_POINTS = 24.0, 500


class Point(NamedTuple):
    time: float
    estimate: float
    #: The part of the run's first broth that boluses have left. They dilute the offset too.
    kept: float


class Comparison(NamedTuple):
    """A lab value, and the estimate at the time it was drawn."""

    at: Point
    value: float


class Offset(NamedTuple):
    """The offset just after the sample at `time`, as it would be without boluses."""

    time: float
    mean: float
    variance: float


class State(NamedTuple):
    trail: tuple[Point, ...]
    #: The offset before the `recent` samples, which can still be corrected, and after them.
    settled: Offset
    recent: tuple[Comparison, ...]
    offset: Offset


class LabOffset(Estimator[State]):
    """Adds to an estimate an offset that lab samples teach it: a Kalman filter on a random walk.

        P ← P + drift²·dt      g = P/(P + sd² + (relative_sd·y)²)      b ← b + g(y − estimate(t) − b)

    A sample is compared with the estimate at the time t it was drawn, however late it comes. The last 24 h
    are kept in 500 points for that. The standard deviation is as honest as `drift` is.
    """

    estimate: Input = Field(description="The estimate to correct.")
    lab: Name = Field(description="The lab value that it estimates. The output has the same name.")
    drift: Positive = Field(
        description="How far the estimate's error wanders in an hour, as a standard deviation."
    )
    initial_sd: NonNegative = Field(default=0.0, description="The estimate's error at the start of a run.")
    sd: NonNegative = Field(default=0.0, description="The error of a lab value.")
    relative_sd: NonNegative = Field(default=0.05, description="A further error, as a part of the lab value.")
    min: Number = Field(default=0.0, description="The corrected estimate is never under this.")

    def check(self) -> None:
        if self.lab not in self.context.lab:
            raise InputError.at(
                "lab", f"{self.lab} is none of [lab].{did_you_mean(self.lab, self.context.lab)}"
            )

    def inputs(self) -> dict[str, Wire]:
        return {"estimate": Wire(self.estimate, Needs(self.context.lab[self.lab]))}

    def outputs(self) -> dict[str, Output]:
        return {
            self.lab: Output("<estimate>", f"{self.estimate.text}, corrected by the lab", self.lab),
            f"{self.lab}_sd": Output("<estimate>", "Its standard deviation"),
            "offset": Output("<estimate>", "The correction"),
        }

    def start(self, inputs: Inputs) -> State:
        offset = Offset(inputs.time, 0.0, self.initial_sd**2)
        return State((Point(inputs.time, inputs["estimate"], 1.0),), offset, (), offset)

    def step(self, state: State, dt: float, inputs: Inputs) -> tuple[State, Outputs]:
        kept = state.trail[-1].kept * math.prod(1 - addition.share for addition in inputs.additions)
        now = Point(inputs.time, inputs["estimate"], max(kept, 1e-9))
        trail, settled, recent, offset = state
        samples = [sample for sample in inputs.samples if self.lab in sample.values]
        notes = []
        for sample in samples:
            if (point := self._point_at((*trail, now), sample.time)) is None:
                notes.append(f"A sample of {self.lab} is unused, as there was no estimate when it was drawn.")
            else:
                recent = self._entered(recent, sample, point)
        while samples and recent and recent[0].at.time < now.time - _HORIZON - 1:
            settled, recent = self._updated(settled, recent[0]), recent[1:]
        if samples:
            offset = settled
            for comparison in recent:
                offset = self._updated(offset, comparison)
        correction = offset.mean * now.kept
        values: dict[str, float | None] = {
            self.lab: max(now.estimate + correction, self.min),
            f"{self.lab}_sd": math.sqrt(offset.variance + self.drift**2 * max(now.time - offset.time, 0.0)),
            "offset": correction,
        }
        return State(self._extended(trail, now), settled, recent, offset), Outputs(values, notes=tuple(notes))

    def _entered(
        self, recent: tuple[Comparison, ...], sample: Sample, point: Point
    ) -> tuple[Comparison, ...]:
        value = sample.values[self.lab]
        others = [comparison for comparison in recent if comparison.at.time != sample.time]
        return tuple(sorted(others if value is None else [*others, Comparison(point, value)]))

    def _updated(self, offset: Offset, comparison: Comparison) -> Offset:
        at, value = comparison
        variance = offset.variance + self.drift**2 * max(at.time - offset.time, 0.0)
        gain = variance / (variance + self.sd**2 + (self.relative_sd * value) ** 2) if variance else 0.0
        mean = offset.mean + gain * ((value - at.estimate) / at.kept - offset.mean)
        return Offset(at.time, mean, (1 - gain) * variance)

    def _point_at(self, trail: tuple[Point, ...], time: float) -> Point | None:
        """A sample from just before the first cycle, as at inoculation, counts for that cycle."""
        if time < trail[0].time - 3 * self.context.period - TIME_TOLERANCE:
            return None
        index = min(bisect_left(trail, (time,)), len(trail) - 1)
        before, after = trail[max(index - 1, 0)], trail[index]
        part = (time - before.time) / (after.time - before.time) if after.time > before.time else 1.0
        if before.kept != after.kept:  # the bolus between them is no gradual change
            part = float(part > 1 - TIME_TOLERANCE)
        return Point(
            time,
            before.estimate + part * (after.estimate - before.estimate),
            (after if part else before).kept,
        )

    @staticmethod
    def _extended(trail: tuple[Point, ...], now: Point) -> tuple[Point, ...]:
        """The last point moves along with the cycles until it is far enough from the one before it to stay."""
        crowded = len(trail) > 1 and trail[-1].time - trail[-2].time < _HORIZON / (_MAX_POINTS - 3)
        if crowded and trail[-2].kept == now.kept:
            trail = trail[:-1]
        first = bisect_left(trail, (now.time - _HORIZON,))
        return (*trail[max(first - 1, len(trail) + 1 - _MAX_POINTS, 0) :], now)
