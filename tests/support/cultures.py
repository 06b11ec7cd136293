"""The cultures on which the observers are scored. Their equations are written here, apart from the product's.

A scenario is a list of `Moment`s. With `flow="ahead"` a flow's reading is that of the step to come, and
with "behind" that of the step just ended: plants report it either way.
"""

import math
import random
from pathlib import Path
from typing import NamedTuple

from dilutio import Engine

EXAMPLES = Path(__file__).parents[2] / "examples"


class Moment(NamedTuple):
    time: float
    readings: dict
    truth: dict
    #: The lab samples that become known now, as (when drawn, values).
    samples: tuple = ()


def example(name, *edits):
    """The text of an example, with each (old, new) replaced."""
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    for old, new in edits:
        assert old in text, old
        text = text.replace(old, new)
    return text


def run(text, moments):
    """The cycles of a fresh engine over a scenario."""
    engine, cycles = Engine(text), []
    for moment in moments:
        for drawn, values in moment.samples:
            engine.add_lab_sample(drawn, values)
        cycles.append(engine.step(moment.time, moment.readings))
    return cycles


def rmse(moments, cycles, signal, truth, since=0.0):
    errors = [
        c.values[signal] - m.truth[truth] for m, c in zip(moments, cycles, strict=True) if m.time >= since
    ]
    return math.sqrt(sum(error * error for error in errors) / len(errors))


def runge_kutta(slope, time, state, dt, steps):
    h = dt / steps
    for n in range(steps):
        t = time + n * h
        a = slope(t, state)
        b = slope(t + h / 2, [x + h / 2 * k for x, k in zip(state, a, strict=True)])
        c = slope(t + h / 2, [x + h / 2 * k for x, k in zip(state, b, strict=True)])
        d = slope(t + h, [x + h * k for x, k in zip(state, c, strict=True)])
        state = [x + h / 6 * (p + 2 * q + 2 * r + s) for x, p, q, r, s in zip(state, a, b, c, d, strict=True)]
    return state


def denitrification(seed, *, extreme=False, offset=None, days=30, flow="ahead"):
    """Bernard & Gouzé's chemostat. `extreme` keeps every error at a bound; `offset` fixes that of S_in."""
    rng = random.Random(seed)

    def within(low, high):
        return rng.choice((low, high)) if extreme else rng.uniform(low, high)

    def slope(t, state):
        x, s, p = state
        rate = 1.2 * max(s, 0) / (max(s, 0) + 0.5) * 15 / (15 + p) * x
        fed = 50 + 25 * math.cos(t / 5) + s_offset
        return (
            rate - dilution * x,
            dilution * (fed - s) - 0.5 * rate,
            dilution * (5 + p_offset - p) + 2 * rate,
        )

    state, moments, dilution = [within(2, 8), within(0, 20), within(1, 30)], [], 0.4
    for k in range(days * 144 + 1):
        day, before = k / 144, dilution
        dilution = 0.4 + 0.1 * math.sin(day / 2)
        if k % 288 == 0:
            s_offset, p_offset = (within(-5, 5), within(-0.5, 0.5)) if offset is None else (offset, 0.0)
        x, s, p = state
        readings = {
            "X": x * (1 + within(-0.02, 0.02)),
            "ratio": s / (s + p) + within(-0.01, 0.01),
            "D": (dilution if flow == "ahead" else before) / 24,
            "S_in": 50 + 25 * math.cos(day / 5),
        }
        moments.append(Moment(k / 6, readings, {"X": x, "S": s, "P": p}))
        state = runge_kutta(slope, day, state, 1 / 144, 8 if s < 3 else 1)
    return moments


def monod(t, s):
    return 0.4 * s / (0.5 + s)


def weakening(since):
    """Not the law that the filters are told: inhibited by its substrate, and a quarter slower from `since`."""
    return lambda t, s: 0.6 * s / (1 + s + s * s / 8) * (1 - 0.25 * min(max((t - since) / 2, 0), 1))


def haldane(t, s):
    return 0.8 * s / (1 + s + s * s / 4)


def chemostat(growth, dilutions, start, substrate_per_biomass, read, flow="behind"):
    """Steps of 0.1 h at these dilution rates, with S_in = 10. `read(x, s)` gives the sensors."""

    def slope(t, state):
        x, s = state
        rate = growth(t, max(s, 0)) * x
        return rate - dilution * x, dilution * (10 - s) - substrate_per_biomass * rate

    state, moments = list(start), []
    for k, dilution in enumerate([*dilutions, dilutions[-1]]):
        x, s = state
        readings = read(x, s) | {"D": dilution if flow == "ahead" else dilutions[max(k - 1, 0)]}
        moments.append(Moment(k / 10, readings, {"X": x, "S": s, "mu": growth(k / 10, s)}))
        state = runge_kutta(slope, k / 10, state, 0.1, 2)
    return moments


def stepped_chemostat(seed, growth, flow="behind"):
    """Four dilution rates of 12 h each, with the substrate measured."""
    rng = random.Random(seed)
    dilutions = [d for d in (0.1, 0.25, 0.15, 0.22) for _ in range(120)]
    return chemostat(growth, dilutions, (2, 3), 2, lambda x, s: {"S": rng.gauss(s, 0.05)}, flow)


def watched_chemostat(seed, flow="behind"):
    """Unit yield, with substrate and biomass measured."""
    rng = random.Random(seed)
    dilutions = [d for d in (0.15, 0.3, 0.2, 0.33) for _ in range(120)]

    def read(x, s):
        return {"S": s * rng.gauss(1, 0.02), "X": x * rng.gauss(1, 0.02)}

    return chemostat(haldane, dilutions, (2, 3), 1, read, flow)


def pulsed_chemostat(seed, growth=haldane):
    """A batch of 6 h, and then three pulses of feed that take the substrate over its range again."""
    rng = random.Random(seed)
    dilutions = [0.0] * 60 + ([0.9] * 20 + [0.1] * 40) * 3
    return chemostat(growth, dilutions, (1, 6), 1, lambda x, s: {"S": s * rng.gauss(1, 0.02)})


def fed_batch(seed, *, biomass_yield=0.5, gas_yield=0.6, first_biomass=0.5, flow="behind"):
    """24 h with CO2 on line, and lab samples every 2 h that come 1 to 2 h late.

    With `flow="smooth"` the feed is not held over a step, and is read at the instant.
    """
    rng, growth = random.Random(seed), weakening(14)

    def profile(t):
        return 0.0 if t < 6 - 1e-9 else 0.015 * math.exp(0.15 * (t - 6)) if t < 18 - 1e-9 else 0.05

    def slope(t, state):
        x, s, volume = state
        feed = profile(min(t, time + 0.0999) if flow == "smooth" else time)
        rate, dilution = growth(t, max(s, 0)) * x, feed / volume
        return rate - dilution * x, dilution * (100 - s) - rate / biomass_yield, feed

    state, moments, due = [first_biomass, 8.0, 1.0], [], []
    for k in range(241):
        time, (x, s, volume) = k / 10, state
        gas = gas_yield * growth(time, s) * x
        if k and k % 20 == 0:
            due.append(
                (time + rng.uniform(1, 2), time, {"X": x * rng.gauss(1, 0.03), "S": rng.gauss(s, 0.1)})
            )
        samples = tuple(entry[1:] for entry in due if entry[0] <= time)
        due = [entry for entry in due if entry[0] > time]
        readings = {
            "CER": rng.gauss(gas, math.hypot(0.02 * gas, 0.002)),
            "F": profile(time - 0.1 if flow == "behind" else time),
            "V": volume,
        }
        moments.append(Moment(time, readings, {"X": x, "S": s, "mu": growth(time, s)}, samples))
        state = runge_kutta(slope, time, state, 0.1, 5)
    return moments
