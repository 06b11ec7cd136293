"""Views that show a reactor's slots under their names, for plain SQL and Grafana.

A view only ever gains columns at its end, and a column keeps its unit. So grants, and the views and panels
that users have built on it, stay valid.
"""

from collections.abc import Collection, Sequence

from sqlalchemy import Connection, select

from dilutio.store.database import execute, is_sqlite
from dilutio.store.rows import MODES
from dilutio.store.schema import signals
from dilutio.store.wide import CYCLES, MINUTES, TENS, TIMESTAMP, WIDTH, Level, part_count

#: PostgreSQL allows 1,600 columns, and names of 63 bytes.
_MAX_COLUMNS = 1500
_MAX_NAME = 63 - len(":min")
_RESERVED = frozenset(("time", "time_us", "cycle", "cycles", "time_h", "mode", "run", "file"))


def column_name(name: str, unit: str, slot: int, taken: Collection[str]) -> str:
    """A new slot's column. `taken` is in lower case, as SQLite does not tell `S` from `s`."""
    for column in (name, f"{name} [{unit}]"):
        if (
            len(column.encode()) <= _MAX_NAME
            and column.lower() not in taken
            and column.lower() not in _RESERVED
        ):
            return column
    return f"{name.encode()[: _MAX_NAME - 10].decode(errors='ignore')} #{slot}"


def create_views(connection: Connection, reactor: int, stem: str) -> None:
    """Make or widen the four views of a reactor."""
    query = select(signals.c.view_column).where(signals.c.reactor_id == reactor).order_by(signals.c.slot)
    names = connection.execute(query).scalars().all()[:_MAX_COLUMNS]
    modes = " ".join(f"WHEN {code} THEN '{mode}'" for code, mode in enumerate(MODES))
    values = {"cycle": "p0.number", "time_h": "p0.hours", "run": "p0.run", "file": "p0.file"}
    values |= {"mode": f"CASE p0.mode {modes} END"}
    qualities, statistics = {"cycle": "p0.number"}, {"cycles": "p0.cycles"}
    for slot, name in enumerate(names):
        part, index = f"p{slot // WIDTH}", slot % WIDTH
        values[name] = value = f"{part}.v{index}"
        qualities[name] = (
            f"CASE WHEN ({part}.doubtful >> {index}) & 1 = 1"
            f" THEN CASE WHEN {value} IS NULL THEN 'bad' ELSE 'uncertain' END"
            f" WHEN {value} IS NULL THEN 'missing' ELSE 'good' END"
        )
        if slot < _MAX_COLUMNS // 3:
            statistics[name] = f"{part}.mean{index}"
            statistics |= {f"{name}:{end}": f"{part}.{end}{index}" for end in ("min", "max")}
    _create(connection, f"{stem}_history", CYCLES, reactor, names, values)
    _create(connection, f"{stem}_quality", CYCLES, reactor, names, qualities)
    _create(connection, f"{stem}_1min", MINUTES, reactor, names[: _MAX_COLUMNS // 3], statistics)
    _create(connection, f"{stem}_10min", TENS, reactor, names[: _MAX_COLUMNS // 3], statistics)


def _create(
    connection: Connection,
    view: str,
    level: Level,
    reactor: int,
    names: Sequence[str],
    columns: dict[str, str],
) -> None:
    if is_sqlite(connection):
        execute(connection, f"DROP VIEW IF EXISTS {_quote(view)}")
        verb, time = "CREATE", "strftime('%Y-%m-%dT%H:%M:%fZ', p0.time / 1e6, 'unixepoch')"
    else:
        verb, time = "CREATE OR REPLACE", TIMESTAMP.format("p0.time")
    columns = {"time": time, "time_us": "p0.time"} | columns
    listed = ", ".join(f"{expression} AS {_quote(name)}" for name, expression in columns.items())
    joins = "".join(
        f" LEFT JOIN {level.table(reactor, part)} p{part} ON p{part}.number = p0.number"
        for part in range(1, part_count(len(names)))
    )
    execute(
        connection, f"{verb} VIEW {_quote(view)} AS SELECT {listed} FROM {level.table(reactor)} p0{joins}"
    )


def _quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
