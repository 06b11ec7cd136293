"""One stretch of a differential equation, by LSODA: dissolved oxygen and a starved substrate are stiff."""

import warnings
from collections.abc import Callable

from scipy.integrate import ODEintWarning, odeint

from plant_sim.errors import PlantError


def solve(
    derivatives: Callable[[list[float], float], list[float]], state: list[float], start: float, end: float
) -> list[float]:
    """The state at `end`. The derivatives are never asked for beyond it."""
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            path = odeint(
                lambda at, time: derivatives(at.tolist(), time),
                state,
                [start, end],
                tcrit=[end],
                rtol=1e-8,
                atol=1e-10,
                mxstep=20_000,
            )
        except ODEintWarning:
            raise PlantError("the equations do not integrate: a state runs away or chatters.") from None
    return list(path[-1].tolist())
