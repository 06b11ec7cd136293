"""The substrate balance of a culture whose growth rate is piecewise linear in the substrate.

With biomass x counted in units of substrate, the sum z = x + s follows z' = D·(S_in − z) whatever the
kinetics. That leaves one equation, s' = D·(S_in − s) − μ(s)·(z − s).
"""

import warnings
from bisect import bisect_right

import numpy as np
from scipy.integrate import odeint

from dilutio.core.arrays import Array
from dilutio.studies.forcing import Pieces


def tents(knots: Array, substrate: Array) -> Array:
    """The weights with which the values at the knots but the first, where μ is 0, make up μ(substrate)."""
    return np.column_stack([np.interp(substrate, knots, unit) for unit in np.eye(len(knots))[1:]])


class Balance:
    """Over the times of one run. `forcing` has the dilution rate, then the feed concentration."""

    def __init__(self, times: Array, forcing: Pieces, knots: Array) -> None:
        self.times, self.knots, self._forcing = times, knots, forcing
        grid = np.union1d(np.union1d(times, forcing.edges), np.linspace(times[0], times[-1], 1000))
        widths, piece = np.diff(grid), forcing.locate(grid[1:])
        since = grid[:-1] + widths / 2 - forcing.edges[piece]
        dilution, feed = forcing.values[:, piece] + forcing.slopes[:, piece] * since
        fed = [0.0]
        for kept, concentration in zip(np.exp(-dilution * widths).tolist(), feed.tolist(), strict=True):
            fed.append(kept * fed[-1] + (1 - kept) * concentration)
        rows = np.searchsorted(grid, times)
        #: ∫D at each time.
        self.exchanged: Array = np.concatenate([[0.0], np.cumsum(dilution * widths)])[rows]
        self._fed: Array = np.array(fed)[rows]

    def total(self, start: float) -> Array:
        """z at each time, from its first value."""
        return np.asarray(self._fed + start * np.exp(-self.exchanged))

    def simulate(self, unknowns: Array) -> Array:
        """For (x0, s0, μ at the knots): a row a time, with s and its slopes by them. NaN if that fails."""
        knots, rates = self.knots.tolist(), [0.0, *unknowns[2:].tolist()]

        def change(state: Array, since: float, *inputs: float) -> Array:
            dilution, feed = inputs[0] + inputs[2] * since, inputs[1] + inputs[3] * since
            total, kept, substrate = state[:3].tolist()
            left = min(max(bisect_right(knots, substrate) - 1, 0), len(knots) - 2)
            width, rise = knots[left + 1] - knots[left], rates[left + 1] - rates[left]
            share = min((substrate - knots[left]) / width, 1.0)
            rate, biomass = rates[left] + share * rise, total - substrate
            slopes: Array = (rate - dilution - biomass * rise / width * (share < 1)) * state
            slopes[:3] = (
                dilution * (feed - total),
                -dilution * kept,
                dilution * (feed - substrate) - rate * biomass,
            )
            slopes[3:5] -= rate * kept
            slopes[5 + left] -= share * biomass
            if left:
                slopes[4 + left] -= (1 - share) * biomass
            return slopes

        state = np.zeros(3 + len(unknowns))
        state[:3], state[4] = (unknowns[0] + unknowns[1], 1.0, unknowns[1]), 1.0
        forcing, rows = self._forcing, [state[None]]
        for piece, (begin, end) in enumerate(zip(forcing.edges[:-1], forcing.edges[1:], strict=True)):
            inside = self.times[(self.times > begin) & (self.times <= end)]
            inputs = (*forcing.values[:, piece].tolist(), *forcing.slopes[:, piece].tolist())
            with warnings.catch_warnings(action="ignore"):
                path, info = odeint(
                    *(change, state, np.concatenate([[begin], inside, [end]]) - begin, inputs),
                    rtol=1e-6,
                    atol=np.where(np.arange(len(state)) < 3, 1e-7, 1e-4),
                    mxstep=5000,
                    full_output=True,
                )
            if "successful" not in info["message"]:
                return np.full((len(self.times), 1 + len(unknowns)), np.nan)
            rows.append(path[1:-1])
            state = path[-1]
        return np.vstack(rows)[:, 2:]
