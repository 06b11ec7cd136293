"""The experiments behind the figures of Dochain & Bastin (1984), at their period of one hour."""

import random
from typing import NamedTuple

from dilutio.core.numerics import clip
from dilutio.engine import Cycle
from dilutio.studies.control.digester import LIMITS, Experiment, changes, steps

_STEADY_GAS = 0.5046


class Figure(NamedTuple):
    title: str
    experiment: Experiment
    #: The panels, each a list of the traces in it.
    panels: tuple[tuple[str, ...], ...]


def _square(low: float, high: float, half_period: int = 48) -> dict[float, float]:
    return {half_period * n: high if n % 2 else low for n in range(1, 4)}


def _random_dilution(cycle: Cycle) -> float:
    return 0.0981 * random.Random(cycle.number).uniform(0.9, 1.1)


def _law_16(cycle: Cycle) -> float:
    """U = (Y(1 + T·μ̂) − Y*)/(T·Y). To raise the gas it cuts the feed, so it is offered as no controller."""
    gas, growth, setpoint = (cycle.values[name] for name in ("Y", "rls.mu", "controller.setpoint"))
    if growth is None or setpoint is None or not gas:
        return cycle.values["U"] or 0.0
    return clip((gas * (1 + growth) - setpoint) / gas, *LIMITS)


_SUBSTRATE = (("true.S", "controller.setpoint"), ("actuator.command",))
_GAS = (("true.Y", "controller.setpoint"), ("actuator.command",))
_ESTIMATES = (("rls.mu", "true.mu"), ("kinetic.k",))
_RANDOM_FEED = {"at": "1 h", "every": "1 h", "set": {"S_in": "uniform(1.8, 2.2)"}}
_FASTER = changes("mu_max", {240: 0.45})
_MORE_GAS = steps(_STEADY_GAS, {48: 1.15 * _STEADY_GAS})
_LOAD_DROP = (steps(0.897, {96: 0.324}), {"events": changes("S_in", {96: 1})})
_HELD = steps(0.13, {})

FIGURES = {
    1: Figure(
        "Estimates under white-noise inputs",
        Experiment("(14)", 480, _HELD, {"events": [_RANDOM_FEED]}, operator=_random_dilution),
        _ESTIMATES,
    ),
    2: Figure(
        "The same, with a step in the greatest growth rate",
        Experiment("(14)", 480, _HELD, {"events": [_RANDOM_FEED, *_FASTER]}, operator=_random_dilution),
        _ESTIMATES,
    ),
    4: Figure(
        "Law (14): a square-wave setpoint",
        Experiment("(14)", 192, steps(0.13, _square(0.13, 0.2)), {}),
        _SUBSTRATE + _ESTIMATES,
    ),
    5: Figure(
        "Law (14): a square-wave feed, and noise on the gas rate",
        Experiment(
            "(14)", 192, _HELD, {"events": changes("S_in", _square(2, 2.5)), "sensors.GasFlow.noise": 0.025}
        ),
        _SUBSTRATE + _ESTIMATES,
    ),
    6: Figure(
        "Law (14): the greatest growth rate varies by 10%",
        Experiment("(14)", 192, _HELD, {"events": changes("mu_max", _square(0.4, 0.44))}),
        _SUBSTRATE,
    ),
    7: Figure(
        "Law (16): asked for 15% more gas, it fails",
        Experiment("(22)", 120, _MORE_GAS, {}, operator=_law_16),
        _GAS,
    ),
    8: Figure(
        "The estimate of b in μ = b·S",
        Experiment("(14)", 480, _HELD, {"events": [_RANDOM_FEED]}, operator=_random_dilution),
        (("kinetic.b",), ("kinetic.mu", "true.mu")),
    ),
    10: Figure("Law (22): asked for 15% more gas", Experiment("(22)", 120, _MORE_GAS, {}), _GAS),
    11: Figure(
        "Law (22): a setpoint that follows the load",
        Experiment("(22)", 192, "0.3 * V - 0.09", {"events": changes("S_in", _square(2, 2.5))}),
        _GAS,
    ),
    12: Figure("Law (22): the load is halved", Experiment("(22)", 192, *_LOAD_DROP), _GAS),
    13: Figure("Law (24): the load is halved", Experiment("(24)", 192, *_LOAD_DROP), _GAS),
    14: Figure(
        "Law (24): its estimates",
        Experiment("(24)", 192, *_LOAD_DROP),
        (("controller.b",), ("controller.k",)),
    ),
}
