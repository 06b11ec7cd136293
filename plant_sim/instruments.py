"""What a measurement does to a true value: calibration error, noise, faults and the node's type."""

import math
import random
import struct
from collections.abc import Mapping
from typing import NamedTuple

from plant_sim.faults import STATUS_FAULTS
from plant_sim.settings import Measurement, NodeType, Sensor

_INTEGER_RANGES = {
    "Int16": (-(2**15), 2**15 - 1),
    "UInt16": (0, 2**16 - 1),
    "Int32": (-(2**31), 2**31 - 1),
    "UInt32": (0, 2**32 - 1),
}
_LARGEST_FLOAT = 3.4e38


class Reading(NamedTuple):
    """What a node shows. `status` is "good", "waiting" (no value yet) or one of the status faults."""

    value: float | None
    status: str = "good"


def measure(settings: Measurement, true: float, values: Mapping[str, float], dice: random.Random) -> float:
    """gain·true·(1 + relative_noise·e1) + bias + noise·e2, where e1 and e2 are independent draws."""
    measured = settings.gain(values) * true
    if settings.relative_noise:
        measured *= 1 + settings.relative_noise * _draw(settings, dice)
    measured += settings.bias(values)
    if settings.noise:
        measured += settings.noise * _draw(settings, dice)
    return measured if settings.clip is None else min(max(measured, settings.clip[0]), settings.clip[1])


def _draw(settings: Measurement, dice: random.Random) -> float:
    if settings.distribution == "normal":
        return dice.gauss(0.0, 1.0)
    return dice.uniform(-1.0, 1.0) if settings.distribution == "uniform" else dice.choice((-1.0, 1.0))


def show(sensor: Sensor, measured: float | None, fault: str | None) -> Reading:
    """The reading of a sensor's node, given its last measurement and its fault switch."""
    if measured is None:
        return Reading(None, "waiting")
    if fault == "nan":
        return Reading(math.nan) if sensor.type in ("Double", "Float") else Reading(None, "bad")
    if fault == "out_of_range":
        measured = 1e9 if sensor.range is None else sensor.range[1] + 10 * (sensor.range[1] - sensor.range[0])
    elif fault == "spike":
        # A spike stays within the range, where a check of the range cannot catch it.
        measured = min(
            50 * measured, math.inf if sensor.range is None else 0.1 * sensor.range[0] + 0.9 * sensor.range[1]
        )
    return with_status(as_type(measured, sensor.type), fault)


def with_status(value: float, fault: str | None) -> Reading:
    """The reading of a node whose switch may be set to a fault of status."""
    if fault is None or fault not in STATUS_FAULTS:
        return Reading(value)
    return Reading(None if fault in ("bad", "absent") else value, fault)


def as_type(value: float, node_type: NodeType) -> float:
    """The nearest value that a node of this type can hold."""
    if node_type == "Double":
        return value
    if node_type == "Boolean":
        return bool(value)
    if node_type == "Float":
        return float(
            struct.unpack("f", struct.pack("f", min(max(value, -_LARGEST_FLOAT), _LARGEST_FLOAT)))[0]
        )
    low, high = _INTEGER_RANGES[node_type]
    return round(min(max(value, low), high))
