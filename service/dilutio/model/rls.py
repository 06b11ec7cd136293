"""The recursive least squares of Dochain & Bastin (1984), which their estimators and their laws share.

Y is the gas rate, S the substrate, V the feed concentration, U the dilution rate and T the time between
two readings. The paper misprints (10) and (20); these are the forms that follow from its (8) and (19).
"""

import math
from typing import NamedTuple

from dilutio.core.block import Block, Inputs, State
from dilutio.core.settings import Duration, Field, NonNegative, Positive


class Estimate(NamedTuple):
    value: float
    gain: float


class Interval(NamedTuple):
    """The readings at the start of an interval, its length T so far, and T·U."""

    gas: float
    substrate: float
    feed: float
    length: float = 0.0
    diluted: float = 0.0

    @classmethod
    def starting(cls, inputs: Inputs) -> "Interval":
        """The interval that begins with these inputs."""
        return cls(inputs["gas"], inputs.get("substrate", 0.0), inputs.get("feed_concentration", 0.0))


class Rls(Block[State]):
    """P ← P/(λ + φ²P), θ ← θ + Pφ(y − θφ), with λ = exp(−T/memory) and P never above its start."""

    memory: Duration | None = Field(
        default=None,
        description="The age at which a reading's weight is 1/e. Default: 9.5 periods, so λ = 0.9.",
    )
    initial_gain: Positive = Field(default=1e6, le=1e12, description="P at the start, and its cap.")
    dead_zone: NonNegative = Field(default=0.0, description="A smaller error of prediction teaches nothing.")

    def _ignorance(self) -> Estimate:
        return Estimate(0.0, self.initial_gain)

    def _guess(self, estimate: Estimate, numerator: float, denominator: float) -> Estimate:
        """An estimate that has learned nothing yet, set to a guess that its first reading overrules."""
        guessable = estimate == self._ignorance() and denominator > LEAST_SUBSTRATE
        return estimate._replace(value=numerator / denominator) if guessable else estimate

    def _steady_yield(self, k: Estimate, inputs: Inputs) -> Estimate:
        return self._guess(
            k, inputs["applied"] * (inputs["substrate"] - inputs["feed_concentration"]), inputs["gas"]
        )

    @staticmethod
    def _advance(
        interval: Interval, dt: float, dilution: float, inputs: Inputs
    ) -> tuple[Interval, Interval | None]:
        """The interval that is open now, and the one that new readings have just closed, if they have."""
        longer = interval._replace(length=interval.length + dt, diluted=interval.diluted + dilution * dt)
        if inputs.additions:  # the model knows nothing of them
            return Interval.starting(inputs), None
        if longer.length == 0 or "gas" in inputs.held or "substrate" in inputs.held:
            return longer, None
        return Interval.starting(inputs), longer

    def _regress(self, estimate: Estimate, past: Interval, regressor: float, observed: float) -> Estimate:
        error = observed - estimate.value * regressor
        if abs(error) < self.dead_zone or regressor == 0:
            return estimate
        forgetting = math.exp(-past.length / (self.memory or -self.context.period / math.log(0.9)))
        gain = min(estimate.gain / max(forgetting + regressor**2 * estimate.gain, 1e-300), self.initial_gain)
        return Estimate(estimate.value + gain * regressor * error, gain)

    def _growth(self, mu: Estimate, past: Interval, inputs: Inputs) -> Estimate:
        """(10): Y₊ − Y + T·U·Y = μ·T·Y."""
        return self._regress(
            mu, past, past.length * past.gas, inputs["gas"] - past.gas + past.diluted * past.gas
        )

    def _yield(self, k: Estimate, past: Interval, inputs: Inputs) -> Estimate:
        """(11): S₊ − S − T·U(V − S) = k·T·Y."""
        observed = inputs["substrate"] - past.substrate - past.diluted * (past.feed - past.substrate)
        return self._regress(k, past, past.length * past.gas, observed)

    def _yield_and_slope(
        self, k: Estimate, b: Estimate, past: Interval | None, inputs: Inputs
    ) -> tuple[Estimate, Estimate]:
        """The two in cascade, if an interval has closed."""
        if past is None:
            return k, b
        k = self._yield(k, past, inputs)
        return k, self._slope(b, k.value, past, inputs)

    def _slope(self, b: Estimate, k: float, past: Interval, inputs: Inputs) -> Estimate:
        """(20): Y₊ − Y − T·k·Y²/S − T·U·Y(V/S − 2) = b·T·S·Y."""
        gas, substrate = past.gas, past.substrate
        if substrate <= LEAST_SUBSTRATE:
            return b
        explained = (
            gas + past.length * k * gas**2 / substrate + past.diluted * gas * (past.feed / substrate - 2)
        )
        return self._regress(b, past, past.length * substrate * gas, inputs["gas"] - explained)


#: Model (19) divides by the substrate.
LEAST_SUBSTRATE = 1e-9
