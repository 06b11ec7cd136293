"""Each reactor's own tables: a row a cycle or a stretch of cycles, and a column a slot.

Slots come in parts of 60, and each part has three tables, which are made whole and never altered. So a row
always fits a page of PostgreSQL, one integer holds a bit for each slot, and a new signal locks nothing.

    cycles_REACTOR_PART     number, doubtful, fresh, v0 ... v59
    rollup1_REACTOR_PART    number, and mean, min, max and count 0 ... 59, for a minute
    rollup10_REACTOR_PART   the same for ten minutes

Part 0 has a row for everything, with the further columns in `Level.head`. Other parts join it by `number`.
Only integers and these names are ever put into the text of a statement.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from sqlalchemy import Connection

from dilutio.store.database import execute, fetch, is_sqlite
from dilutio.store.stamps import MINUTE

WIDTH = 60
#: A stamp as PostgreSQL's own type.
TIMESTAMP = "to_timestamp({} / 1e6::float8)"
_REAL = "DOUBLE PRECISION"


class Level(NamedTuple):
    """The cycles, or one of their rollups."""

    name: str
    #: The microseconds that a row may span.
    span: int
    #: Names and types: the columns of part 0 alone, those of every part, and those of every slot.
    head: dict[str, str]
    masks: dict[str, str]
    cells: dict[str, str]

    def table(self, reactor: int, part: int = 0) -> str:
        return f"{self.name}_{reactor:d}_{part:d}"

    def columns(self, part: int) -> dict[str, str]:
        """The columns of a part's table, after `number`."""
        cells = {f"{cell}{index}": kind for cell, kind in self.cells.items() for index in range(WIDTH)}
        return (self.head if part == 0 else {}) | self.masks | cells


CYCLES = Level(
    "cycles",
    0,
    {"time": "BIGINT NOT NULL", "hours": f"{_REAL} NOT NULL"}
    | dict.fromkeys(("file", "run"), "INTEGER NOT NULL")
    | dict.fromkeys(("mode", "permissive"), "SMALLINT NOT NULL")
    | {"extra": "TEXT"},
    dict.fromkeys(("doubtful", "fresh"), "BIGINT NOT NULL"),
    {"v": _REAL},
)
# `number` and `time` are those of the stretch's first cycle.
_STRETCH = dict.fromkeys(("time", "last_number", "last_time", "cycles"), "BIGINT NOT NULL")
_STATISTICS = {"mean": _REAL, "min": _REAL, "max": _REAL, "count": "INTEGER"}
MINUTES = Level("rollup1", MINUTE, _STRETCH, {}, _STATISTICS)
TENS = Level("rollup10", 10 * MINUTE, _STRETCH, {}, _STATISTICS)
LEVELS = (CYCLES, MINUTES, TENS)


def part_count(slots: int) -> int:
    """How many parts a reactor with this many slots has."""
    return max(1, -(-slots // WIDTH))


def create_part(connection: Connection, reactor: int, part: int) -> None:
    """Make a part's three tables."""
    key = "INTEGER" if is_sqlite(connection) else "BIGINT"  # in SQLite, the rowid
    for level in LEVELS:
        table = level.table(reactor, part)
        columns = ", ".join(f"{name} {kind}" for name, kind in level.columns(part).items())
        execute(connection, f"CREATE TABLE {table} (number {key} PRIMARY KEY, {columns})")
        if part == 0:
            _index_time(connection, level, table)


def _index_time(connection: Connection, level: Level, table: str) -> None:
    """Charts find stretches by their stamps. Users of the views filter by those too, or in PostgreSQL by `time`."""
    if level.span or is_sqlite(connection):
        execute(connection, f"CREATE INDEX {table}_time ON {table} (time)")
    if not is_sqlite(connection):
        execute(connection, f"CREATE INDEX {table}_timestamp ON {table} ({TIMESTAMP.format('time')})")


def by_part(slots: Iterable[int]) -> dict[int, list[int]]:
    """The slots' indexes within their parts, in ascending order."""
    parts = groupby(sorted(slots), lambda slot: slot // WIDTH)
    return {part: [slot % WIDTH for slot in group] for part, group in parts}


def select(
    connection: Connection, level: Level, reactor: int, part: int, columns: Sequence[str], clauses: str
) -> list[tuple[Any, ...]]:
    """Rows of part 0, called `h`, with those of `part`, called `p`, beside them. `clauses` follow WHERE."""
    source = f"{level.table(reactor)} h"
    if part:
        source += f" LEFT JOIN {level.table(reactor, part)} p ON p.number = h.number"
    else:
        columns = [column.replace("p.", "h.") for column in columns]
    return fetch(connection, f"SELECT {', '.join(columns)} FROM {source} WHERE {clauses}")
