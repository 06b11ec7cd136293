"""The observers' accuracy on the examples, over any number of seeds. The tests and the benchmark share it."""

import math
from functools import partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from tests.support import cultures
from tests.support.cultures import example, rmse, run

#: The first guess of the biomass is 30% too high for even seeds, and as much too low for odd ones.
GUESSES = (1.3, 0.7)
CHEMOSTATS = {
    "right law": partial(cultures.stepped_chemostat, growth=cultures.monod),
    "wrong law": partial(cultures.stepped_chemostat, growth=cultures.weakening(24)),
}
FED_BATCHES = {
    "right yields": cultures.fed_batch,
    "wrong yields": partial(cultures.fed_batch, biomass_yield=0.45, gas_yield=0.66),
}
VARIANTS = {"no kinetics": "kinetics = false", "kinetics": "", "mu_max estimated": "estimate.mu_max = {}"}
METHODS = {
    "open loop": 'method = "open_loop"',
    "bundle": 'method = "bundle"',
    "bundle, re-initialised": 'method = "bundle"\nreinitialise = "1 h"',
    "contraction": "",
}


class Tracking(NamedTuple):
    """From 4 h on: the RMSE of X and of μ, and how often two standard deviations cover the true X."""

    biomass: float
    growth: float
    coverage: float


def tracking(runs):
    def score(moments, cycles):
        covered = [
            abs(c.values["filter.X"] - m.truth["X"]) <= 2 * c.values["filter.X_sd"]
            for m, c in zip(moments, cycles, strict=True)
            if m.time >= 4
        ]
        return (
            rmse(moments, cycles, "filter.X", "X", 4),
            rmse(moments, cycles, "filter.mu", "mu", 4),
            fmean(covered),
        )

    return Tracking(*map(fmean, zip(*(score(*pair) for pair in runs), strict=True)))


def chemostat_file(variant, guess=2.6):
    return example(
        "kalman", ("initial = 2.6", f"initial = {guess}"), ("estimate.mu_max = {}", VARIANTS[variant])
    )


def kalman_in_chemostat(plant, variant, seeds, flow="behind"):
    scenarios = ((CHEMOSTATS[plant](seed, flow=flow), 2 * GUESSES[seed % 2]) for seed in range(seeds))
    return tracking((moments, run(chemostat_file(variant, guess), moments)) for moments, guess in scenarios)


def kalman_in_fed_batch(plant, seeds, flow="behind"):
    """The example guesses 0.5 g/L, so here it is the plant that starts 30% off."""
    scenarios = (
        FED_BATCHES[plant](seed, first_biomass=0.5 / GUESSES[seed % 2], flow=flow) for seed in range(seeds)
    )
    return tracking((moments, run(example("fedbatch"), moments)) for moments in scenarios)


def chain(order, intensity, seeds, flow="behind"):
    """The RMSE of μ from 2 h on."""
    text = example(
        "kalman_chain", ("order = 1", f"order = {order}"), ("intensity = 0.1", f"intensity = {intensity}")
    )
    scenarios = (cultures.watched_chemostat(seed, flow) for seed in range(seeds))
    return fmean(rmse(moments, run(text, moments), "filter.mu", "mu", 2) for moments in scenarios)


def violations(moments, cycles, names="SP"):
    """How many true values lie outside their bounds, and how many alarms were raised."""
    outside = sum(
        not c.values[f"bounds.{name}_low"] <= m.truth[name] <= c.values[f"bounds.{name}_high"]
        for m, c in zip(moments, cycles, strict=True)
        for name in names
    )
    return outside + sum(event.kind == "alarm_raised" for cycle in cycles for event in cycle.events)


def width(cycles, name):
    return fmean(c.values[f"bounds.{name}_high"] - c.values[f"bounds.{name}_low"] for c in cycles)


def enclosure(method, seeds, **scenario):
    """The violations in all, and the mean widths of S and of P."""
    rows = []
    for seed in range(seeds):
        moments = cultures.denitrification(seed, **scenario)
        cycles = run(example("denitrification") + METHODS[method], moments)
        rows.append((violations(moments, cycles), width(cycles, "S"), width(cycles, "P")))
    outside, substrate, product = zip(*rows, strict=True)
    return sum(outside), fmean(substrate), fmean(product)


def correction(seeds):
    """The RMSE of S from day 10 on, by the balance and corrected, with the feed 5 g/L off either way."""
    rows = []
    for seed in range(seeds):
        moments = cultures.denitrification(seed, offset=(5, -5)[seed % 2], days=30)
        cycles = run(example("closed_loop"), moments)
        rows.append([rmse(moments, cycles, f"{block}.S", "S", 240) for block in ("balance", "corrected")])
    return tuple(map(fmean, zip(*rows, strict=True)))


def curve(seeds, guess=1.5, growth=cultures.haldane):
    """The RMSE of the learnt μ(s) on [0.2, 5.8], and that of X from 8 h on. The true X starts at 1."""
    text, rows = example("growth_curve", ("initial = 1.5", f"initial = {guess}")), []
    grid, knots = np.linspace(0.2, 5.8, 57), 10 * (np.arange(13) / 12) ** 2
    for seed in range(seeds):
        moments = cultures.pulsed_chemostat(seed, growth)
        cycles = run(text, moments)
        learnt = np.interp(grid, knots, [0, *(cycles[-1].values[f"curve.mu_{j}"] for j in range(1, 13))])
        rows.append(
            (math.sqrt(fmean((learnt - growth(0, grid)) ** 2)), rmse(moments, cycles, "curve.X", "X", 8))
        )
    return tuple(map(fmean, zip(*rows, strict=True)))
