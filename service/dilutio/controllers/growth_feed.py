"""A fed-batch feed that holds a growth rate."""

from typing import Annotated, NamedTuple

from dilutio.controllers.min_variance import UNREACHABLE, beyond_reach
from dilutio.core.block import Input, Inputs, Needs, Output, Outputs
from dilutio.core.controller import Controller, at_limit
from dilutio.core.expressions import number
from dilutio.core.numerics import clip
from dilutio.core.settings import Duration, Field, NonNegative, Positive, duration


class State(NamedTuple):
    trim: float


class GrowthFeed(Controller[State]):
    """Feeds what the biomass needs to grow at the setpoint, and trims that by the estimated growth rate.

        F/V = D = X(μ*(1 + trim)/Y + m) / (S_in − S)      Ti·trim' = (μ* − μ̂)/μ*

    It holds while the substrate limits growth, so keep μ* well under μmax. Beyond that the substrate piles
    up, though never by more than `max_trim` allows.
    """

    biomass: Input = Field(description="X, the estimated biomass concentration.")
    growth_rate: Annotated[Input, Needs("1/h")] = Field(
        description="The estimated specific growth rate, in 1/h."
    )
    feed_concentration: Annotated[Input, Needs("=biomass")] = Field(
        description="S_in, substrate in the feed."
    )
    substrate: Annotated[Input, Needs("=biomass")] = Field(
        default=number(0), description="S, if it is known."
    )
    biomass_yield: Positive = Field(description="Y, biomass grown for each unit of substrate.")
    maintenance: NonNegative = Field(default=0.0, description="m, substrate per biomass and hour.")
    reset_time: Duration = Field(default=duration("2 h"), description="Ti; keep it over twice the lag of μ̂.")
    max_trim: NonNegative = Field(
        default=0.3,
        lt=1,
        description="The most that the trim may change the feed for growth; 0 turns it off.",
    )

    def holds(self) -> str:
        return "growth_rate"

    def outputs(self) -> dict[str, Output]:
        return {"trim": Output("1", "Relative correction of the feed")}

    def start(self, inputs: Inputs) -> State:
        return State(0.0)

    def step(self, state: State, dt: float, inputs: Inputs) -> tuple[State, Outputs]:
        trim, setpoint = state.trim, max(inputs["setpoint"], 0.0)
        feed, substrate = inputs["feed_concentration"], inputs["substrate"]
        if beyond_reach(feed, substrate, 0.0):
            return state, Outputs({"output": 0.0, "trim": trim}, (UNREACHABLE,))
        if inputs["engaged"] and setpoint > 0:
            error = clip(1 - inputs["growth_rate"] / setpoint, -1.0, 1.0)
            if not at_limit(inputs, upwards=error > 0):
                trim = clip(trim + dt / self.reset_time * error, -self.max_trim, self.max_trim)
        need = max(inputs["biomass"], 0.0) * (setpoint * (1 + trim) / self.biomass_yield + self.maintenance)
        return State(trim), Outputs({"output": need / (feed - substrate), "trim": trim})
