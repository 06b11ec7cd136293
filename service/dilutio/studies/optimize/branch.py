"""The stable steady states under one set of conditions, followed from a low dilution rate to washout."""

import math
from bisect import bisect_right
from collections.abc import Mapping

from scipy.optimize import minimize_scalar

from dilutio.model.steady_state import SteadyState
from dilutio.studies.optimize.process import Process

#: In 1/h: the rates at which a first state is looked for, and that at which the search gives up.
_FIRST_RATES, MAX_DILUTION = (1e-3, 1e-2, 0.1, 1.0), 1e4
#: The steps of the continuation, in the logarithm of the dilution rate.
_LONGEST, _SHORTEST = 0.5, 1e-8


class Branch:
    """With `whole`, it is followed to its end; else only as far as is needed to find its best point."""

    def __init__(self, process: Process, varied: Mapping[str, float], *, whole: bool) -> None:
        self._process, self.conditions = process, process.conditions(varied)
        self._low, self._high = process.settings.dilution or (0.0, MAX_DILUTION)
        self.states: list[SteadyState] = []
        rates = (min(rate, self._high / 2) for rate in _FIRST_RATES)
        first = next(filter(None, map(self._settled, rates)), None)
        while first:  # where one organism washes out, another may remain
            self._follow(first, whole)
            mixed = len(set(process.network.biomass) - {None}) > 1
            first = self._settled(1.001 * self.end) if mixed and self.end < MAX_DILUTION else None

    @property
    def end(self) -> float:
        """The highest dilution rate with a stable culture."""
        return self.states[-1].dilution

    def at(self, dilution: float) -> SteadyState | None:
        """The stable state at a dilution rate."""
        before = self.states[max(bisect_right(self.states, dilution, key=lambda s: s.dilution) - 1, 0)]
        state = self._process.chemostat.near(before.concentrations, dilution, self.conditions)
        return state if state and state.stable else self._settled(dilution)

    def productivity(self, state: SteadyState | None) -> float:
        """Minus infinity without a state."""
        return self._process.productivity(state, self.conditions) if state else -math.inf

    def best(self) -> SteadyState | None:
        """The most productive state within the range of dilution rates."""
        if not self.states:
            return None
        limits = [self.at(rate) for rate in (self._low, self._high) if 0 < rate < self.end]
        inside = [state for state in self.states if self._low < state.dilution < self._high]
        if not (states := sorted([*filter(None, limits), *inside], key=lambda state: state.dilution)):
            return None
        peak = max(range(len(states)), key=lambda index: self.productivity(states[index]))
        bracket = states[max(peak - 1, 0)].dilution, states[min(peak + 1, len(states) - 1)].dilution
        found = minimize_scalar(
            lambda rate: min(-self.productivity(self.at(rate)), 1e100),
            bounds=bracket,
            options={"xatol": 1e-8 * bracket[1]},
        )
        return max(states[peak], self.at(float(found.x)), key=self.productivity)

    def _settled(self, dilution: float) -> SteadyState | None:
        state = self._process.chemostat.steady_state(dilution, self.conditions)
        return state if state and state.stable else None

    def _follow(self, state: SteadyState, whole: bool) -> None:
        self.states.append(state)
        step, rising = _LONGEST, True
        while step > (_SHORTEST if whole or rising else _LONGEST / 8) and state.dilution < MAX_DILUTION:
            dilution = state.dilution * math.exp(step)
            found = self._process.chemostat.near(state.concentrations, dilution, self.conditions)
            if found and found.stable:
                rising = self.productivity(found) > self.productivity(state) or dilution < self._low
                self.states.append(state := found)
            else:
                step /= 2
