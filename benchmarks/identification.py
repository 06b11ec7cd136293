"""`fit` against scipy's least squares, and how its time and memory grow with the number of batches.

Both fit the same 6 parameters and 3 initial values a batch, from the same start, at the same tolerance of
the integrator.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from benchmarks.harness import Figure
from dilutio.studies.fit import fit
from tests.support import haldane


def timed_fit(count, starts=4, leave_out=True):
    """Seconds, the peak of this process's memory in MB, and the cost."""
    batches = haldane.batches(count)
    with tempfile.TemporaryDirectory() as folder:
        file = haldane.reactor(Path(folder), f"[fit]\nstarts = {starts}\n{haldane.STATED}")
        fit(file, batches[:2], cross_validate=False)  # loads the solver's library
        began = time.perf_counter()
        result = fit(file, batches, cross_validate=leave_out)
        seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return seconds, peak, result.cost


def baseline(count):
    """Seconds and cost of `least_squares` over `solve_ivp`, with finite differences over all unknowns."""
    measured = np.array(
        [[batch.series[name].values for name in haldane.SD] for batch in haldane.batches(count)]
    )
    sd = np.array([*haldane.SD.values()])[:, None]

    def residuals(unknowns):
        parameters, initial = np.exp(unknowns[:6]), unknowns[6:].reshape(count, 3)
        return ((measured - [haldane.simulate(parameters, own) for own in initial]) / sd).ravel()

    start = np.concatenate([np.log([*haldane.GUESS.values()]), measured[:, :, 0].ravel()])
    began = time.perf_counter()
    found = least_squares(residuals, start)
    return time.perf_counter() - began, found.cost


def measure(quick):
    few, some, many = (2, 5, 20) if quick else (7, 70, 700)
    slow, their_cost = baseline(few)
    fast, _, cost = min(timed_fit(few, starts=1, leave_out=False) for _ in range(3))
    yield Figure(f"{few} batches: scipy least_squares over solve_ivp", slow, "s")
    yield Figure(f"{few} batches: fit, from the same one start", fast, "s")
    yield Figure("  times faster", slow / fast, at_least=30)
    yield Figure("  its cost over scipy's", cost / their_cost, at_most=1.0001)
    yield Figure(
        f"{few} batches: fit as by default, 4 starts and each batch left out", timed_fit(few)[0], "s"
    )
    for label, options in (("one start", (1, False)), ("as by default", ())):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            (short, _, _), (long, peak, _) = (pool.apply(timed_fit, (n, *options)) for n in (some, many))
        yield Figure(f"{some} batches, {label}", short, "s")
        yield Figure(f"{many} batches, {label}", long, "s")
        yield Figure("  times as long", long / short, at_most=12)
        yield Figure("  peak memory", peak, "MB", at_most=1000)
