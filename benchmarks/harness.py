"""What every benchmark shares. A benchmark is a module whose `measure(quick)` yields `Figure`s."""

import time
from typing import NamedTuple


class Figure(NamedTuple):
    """A measured value, with its target if it has one."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self):
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )

    def __str__(self):
        limits = [
            f"{sign} {limit:g}"
            for sign, limit in ((">=", self.at_least), ("<=", self.at_most))
            if limit is not None
        ]
        verdict = f"target {', '.join(limits)}: {'met' if self.met else 'MISSED'}" if limits else ""
        return f"  {self.name:<66} {self.value:>10.4g} {self.unit:<6} {verdict}".rstrip()


def best_seconds(work, repeats=5):
    """The least wall time of several calls, which is the one that the machine disturbed least."""

    def once():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))
