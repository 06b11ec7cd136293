"""Durations as people write them: "10 s", "1.5 h", "1 h 30 min". Inside, time is in hours."""

import re

from dilutio.core.errors import InputError, quoted

_SECONDS = {
    name: seconds
    for seconds, names in {
        0.001: "ms millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "week weeks",
    }.items()
    for name in names.split()
}
_PART = re.compile(r"(\d+(?:\.\d*)?|\.\d+)(e[-+]?\d{1,2})?\s*([a-z]+)\s*")
_LONGEST_TEXT = 60


def parse_duration(text: object) -> float:
    """The hours in a duration."""
    rest = text.strip().lower() if isinstance(text, str) and len(text) <= _LONGEST_TEXT else ""
    seconds = 0.0
    while (part := _PART.match(rest)) and part[3] in _SECONDS:
        seconds += float(part[1] + (part[2] or "")) * _SECONDS[part[3]]
        if not (rest := rest[part.end() :]):
            return seconds / 3600
    raise InputError(
        f'{quoted(text)} is no duration. Write a number and a unit (ms, s, min, h, d), as in "10 s" or "1.5 h".'
    )


def format_duration(hours: float) -> str:
    """A duration for a message, in the unit that suits its size."""
    for unit, size in (("d", 24), ("h", 1), ("min", 1 / 60)):
        if hours >= 1.999 * size:
            return f"{hours / size:.3g} {unit}"
    return f"{hours * 3600:.3g} s"
