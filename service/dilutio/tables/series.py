"""A tag's readings in order of time, from one file or from several that follow each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dilutio.core.arrays import Array
from dilutio.core.durations import format_duration
from dilutio.core.errors import InputError
from dilutio.tables.notes import place
from dilutio.tables.table import Rows

#: A gap is a wrong stamp's only if it is longer than this many hours, and than so many times the run.
LONG_GAP, GAP_RATIO = 168.0, 10.0
#: With so many readings on both sides of a step back, it is a clock that was reset, and no slip of a row.
_OVERLAP = 5


class Series(NamedTuple):
    """Readings at increasing hours."""

    hours: Array
    values: Array


def without_strays(rows: Rows) -> Rows:
    """Without the few rows whose time is so far from all others that it must be wrong."""
    hours = rows.times.values / 3600 if rows.dated else rows.times.values
    ordered, few = np.sort(hours), max(len(hours) // 100, min(len(hours) // 4, 5))
    if len(hours) < 4:
        return rows
    gaps = np.flatnonzero(np.diff(ordered) > max(LONG_GAP, GAP_RATIO * (ordered[-few - 1] - ordered[few])))
    first = max((ordered[gap + 1] for gap in gaps if gap < few), default=ordered[0])
    last = min((ordered[gap] for gap in gaps if gap >= few), default=ordered[-1])
    strays = (hours < first) | (hours > last)
    for line, hour in zip(rows.lines[strays].tolist(), hours[strays].tolist(), strict=True):
        days = f"{min(max(first - hour, hour - last) / 24, 1e15):,.0f}"
        rows.table.notes.reject(
            rows.table.path, line, None, f"The row's time is {days} days from the others."
        )
    return rows.only(~strays) if strays.any() else rows


def series_of(rows: Rows, hours: Array, name: str) -> Series:
    """The readings of one column, sorted. Of those at one time, the last in the file comes last."""
    read = np.isfinite(rows.numbers[name]) & ~np.isnan(hours)
    series = (
        Series(hours, rows.numbers[name]) if read.all() else Series(hours[read], rows.numbers[name][read])
    )
    steps = np.diff(series.hours)
    if (steps < 0).any():
        if 5 * np.count_nonzero(steps < 0) <= len(steps):
            _check_resets(rows, series, read)
        order = np.argsort(series.hours, kind="stable")
        series = Series(series.hours[order], series.values[order])
    if ((np.diff(series.hours) == 0) & (series.values[1:] != series.values[:-1])).any():
        rows.table.notes.remark(
            rows.table.path, "has different readings for one time. The last of them counts."
        )
    return series


def _check_resets(rows: Rows, series: Series, read: np.ndarray) -> None:
    """Sorting would shuffle two runs, or the two passes of an hour, into each other."""
    edges = [0, *(np.flatnonzero(np.diff(series.hours) < 0) + 1).tolist(), len(series.hours)]
    for begin, reset, end in zip(edges, edges[1:], edges[2:], strict=False):
        before, after = (
            Series(series.hours[a:b], series.values[a:b]) for a, b in ((begin, reset), (reset, end))
        )
        if _contradict(before, after, _OVERLAP):
            raise InputError.at(
                place(rows.table.path, int(rows.lines[read][reset])),
                f"Time goes back by {format_duration(before.hours[-1] - after.hours[0])} here, and is then repeated. "
                "If a new run begins, split the file; if the clocks changed, set time_zone in [data].",
            )


def _contradict(one: Series, other: Series, least: int) -> bool:
    """Whether both have at least so many readings over the same time, and not the same ones."""
    first, last = max(one.hours[0], other.hours[0]), min(one.hours[-1], other.hours[-1])
    shared = [series.values[(series.hours >= first) & (series.hours <= last)] for series in (one, other)]
    return min(map(len, shared)) >= least and not np.array_equal(*shared)


def joined(name: str, parts: Sequence[tuple[Rows, Series]]) -> Series:
    """One series from those of several files, which may repeat each other but not disagree."""
    for at, (rows, series) in enumerate(parts):
        for earlier_rows, earlier in parts[:at]:
            if _contradict(earlier, series, 2):
                raise InputError.at(
                    rows.table.path,
                    f"has other readings of {name} than {earlier_rows.table.path} has for the same time. Replay "
                    f'one run at a time, or choose the file: column = {{ name = "...", file = "..." }}.',
                )
    if len(parts) == 1:
        return parts[0][1]
    hours, values = (np.concatenate(arrays) for arrays in zip(*(series for _, series in parts), strict=True))
    order = np.argsort(hours, kind="stable")
    return Series(hours[order], values[order])
