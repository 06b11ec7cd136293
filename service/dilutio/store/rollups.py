"""Mean, minimum and maximum over stretches of cycles.

A stretch is consecutive cycles whose stamps lie in one minute (or ten) of the clock and never go back. So a
clock that steps back starts a new stretch, and none is ever rewritten. A stretch is stored once the next has
begun; until then, queries read its cycles.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from dilutio.store import wide
from dilutio.store.database import fetch, insert
from dilutio.store.wide import CYCLES, LEVELS, WIDTH, Level

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]


class Stretches(NamedTuple):
    """A row a stretch; a cycle is a stretch of one. The statistics have a column a slot, and NaN for none."""

    number: Integers
    time: Integers
    last_number: Integers
    last_time: Integers
    cycles: Integers
    mean: Floats
    min: Floats
    max: Floats
    #: How many of the cycles had a value.
    weight: Floats

    def take(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Stretches":
        return Stretches._make(field[rows] for field in self)

    def merged(self, starts: NDArray[np.intp]) -> "Stretches":
        """One stretch for the rows from each start to the next."""
        if not len(starts):
            return self
        weight = np.add.reduceat(self.weight, starts)
        low, high = np.fmin.reduceat(self.min, starts), np.fmax.reduceat(self.max, starts)
        totals = np.repeat(np.maximum(weight, 1), np.diff(starts, append=len(self.number)), axis=0)
        with np.errstate(over="ignore", under="ignore"):
            # Shares are summed, not values, which might overflow. Clipping keeps a constant exact.
            shares = np.where(self.weight > 0, self.mean, 0) * (self.weight / totals)
            mean = np.clip(np.add.reduceat(shares, starts), low, high)
        firsts = (np.minimum.reduceat(field, starts) for field in self[:2])
        lasts = (np.maximum.reduceat(field, starts) for field in self[2:4])
        return Stretches._make(
            (*firsts, *lasts, np.add.reduceat(self.cycles, starts), mean, low, high, weight)
        )


def joined(pieces: Sequence[Stretches]) -> Stretches:
    """The rows of all the pieces."""
    return Stretches._make(np.concatenate(fields) for fields in zip(*pieces, strict=True))


def read(
    connection: Connection,
    level: Level,
    reactor: int,
    slots: Sequence[int],
    where: str,
    limit: int | None = None,
) -> Stretches:
    """A level's rows by cycle number, with these slots in ascending order."""
    names = ("number", "time") if level is CYCLES else ("number", *level.head)
    clauses = f"{where} ORDER BY h.number" + (f" LIMIT {limit:d}" if limit else "")
    blocks = []
    for part, indexes in (wide.by_part(slots) or {0: []}).items():
        columns = [f"h.{name}" for name in names] + [f"p.{cell}{i}" for cell in level.cells for i in indexes]
        rows = wide.select(connection, level, reactor, part, columns, clauses)
        table = np.array(rows, dtype=object).reshape(len(rows), len(columns))
        head = table[:, : len(names)].astype(np.int64).T
        blocks.append(table[:, len(names) :].astype(float).reshape(len(rows), len(level.cells), len(indexes)))
    cells = np.concatenate(blocks, axis=2).swapaxes(0, 1)
    if level is CYCLES:
        values = cells[0]
        present = (~np.isnan(values)).astype(float)
        return Stretches._make((*head, *head, np.ones_like(head[0]), values, values, values, present))
    return Stretches._make((*head, *cells[:3], np.nan_to_num(cells[3])))


def rolled(connection: Connection, level: Level, reactor: int) -> int:
    """The number of the last cycle that a rollup holds."""
    rows = fetch(connection, f"SELECT last_number FROM {level.table(reactor)} ORDER BY number DESC LIMIT 1")
    return int(rows[0][0]) if rows else 0


def roll_up(connection: Connection, reactor: int, slot_count: int) -> None:
    """Store the stretches that have ended."""
    for finer, level in pairwise(LEVELS):
        where = f"h.number > {rolled(connection, level, reactor)}"
        head = read(connection, finer, reactor, (), where)
        breaks = (np.diff(head.time // level.span) != 0) | (head.time[1:] < head.last_time[:-1])
        starts = np.flatnonzero(np.concatenate(([True], breaks)))
        if len(starts) < 2:
            return
        where += f" AND h.number < {head.number[starts[-1]]}"
        ended = read(connection, finer, reactor, range(slot_count), where).merged(starts[:-1])
        _store(connection, level, reactor, ended)


def _store(connection: Connection, level: Level, reactor: int, stretches: Stretches) -> None:
    for part, indexes in (wide.by_part(range(stretches.mean.shape[1])) or {0: []}).items():
        own = slice(part * WIDTH, (part + 1) * WIDTH)
        counts = stretches.weight[:, own].astype(np.int64)
        cells = np.hstack(
            [field[:, own].astype(object) for field in stretches[5:8]] + [counts.astype(object)]
        )
        cells[np.tile(counts == 0, 4)] = None
        names = ["number", *(level.head if part == 0 else ())]
        rows = np.hstack([np.column_stack(stretches[: len(names)]).astype(object), cells])
        names += [f"{cell}{index}" for cell in level.cells for index in indexes]
        insert(
            connection,
            level.table(reactor, part),
            names,
            (rows[counts.any(axis=1)] if part else rows).tolist(),
        )
