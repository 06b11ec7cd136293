"""The journal, put together again from the cycles and the entries between them."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from heapq import merge
from typing import Any

from sqlalchemy import Connection, Row, func, select

from dilutio.core.errors import JobError
from dilutio.engine.journal import Entry, load_entry
from dilutio.store.records import STATES
from dilutio.store.rows import read_rows
from dilutio.store.schema import files, journal, reactors, signals
from dilutio.store.stamps import iso

Transactions = Callable[[], AbstractContextManager[Connection]]

#: The values, and the entries, that are read in one transaction.
PAGE_VALUES = 50_000
_PAGE_ENTRIES = 200


def tail(connection: Connection, reactor: Row[Any]) -> list[Entry]:
    """The newest checkpoint as a `load`, and every entry since, without remarks."""
    newest = select(func.max(journal.c.serial)).where(journal.c.reactor_id == reactor.id)
    first = max(connection.execute(newest.where(journal.c.op == op)).scalar() or 0 for op in STATES)
    if not first:
        return []
    found = read(lambda: nullcontext(connection), reactor, first, reactor.serial, reactor.cycle)
    return [{key: value for key, value in entry.items() if not key.startswith("_")} for entry in found]


def read(reading: Transactions, reactor: Row[Any], first: int, last: int, last_cycle: int) -> Iterator[Entry]:
    """The journal from the state with the serial `first`, to the serial `last` and the cycle `last_cycle`."""
    with reading() as connection:
        query = select(signals).where(signals.c.reactor_id == reactor.id, signals.c.was_tag)
        tags = {row.slot: row.name for row in connection.execute(query.order_by(signals.c.slot))}
        own = (journal.c.reactor_id == reactor.id, journal.c.serial == first)
        start = connection.execute(select(journal.c.cycle).where(*own)).scalar_one()
    # An entry comes after the cycle whose number it bears, and `merge` keeps ties in the order of its inputs.
    steps = _steps(reading, reactor.id, tags, start + 1, last_cycle)
    others = _others(reading, reactor.id, first, last, last_cycle)
    return (entry for _, entry in merge(steps, others, key=lambda pair: pair[0]))


def check_kept(connection: Connection, reactor: int, cycle: int) -> None:
    """Fail, rather than leave a hole, if retention has overtaken an export."""
    if (
        connection.execute(select(reactors.c.first_cycle).where(reactors.c.id == reactor)).scalar_one()
        > cycle
    ):
        raise JobError("Retention deleted the oldest cycles while they were being exported. Export again.")


def _steps(
    reading: Transactions, reactor: int, tags: dict[int, str], first: int, last: int
) -> Iterator[tuple[int, Entry]]:
    size = PAGE_VALUES // (len(tags) + 10)
    for start in range(first, last + 1, size):
        with reading() as connection:
            check_kept(connection, reactor, start)
            clauses = f"h.number BETWEEN {start} AND {min(start + size - 1, last)} ORDER BY h.number"
            rows = list(read_rows(connection, reactor, list(tags), clauses))
        for row in rows:
            yield row.number, row.step(tags) | {"_cycle": row.number, "_time": iso(row.time)}


def _others(
    reading: Transactions, reactor: int, first: int, last: int, last_cycle: int
) -> Iterator[tuple[int, Entry]]:
    inputs = journal.c.op.not_in(("anchor", "checkpoint")) | (journal.c.serial == first)
    query = select(journal).where(journal.c.reactor_id == reactor, inputs).order_by(journal.c.serial)
    while True:
        with reading() as connection:
            rows = connection.execute(
                query.where(journal.c.serial.between(first, last)).limit(_PAGE_ENTRIES)
            ).all()
            page = [(row.cycle, _entry(connection, row)) for row in rows if row.cycle <= last_cycle]
        yield from page
        if len(page) < _PAGE_ENTRIES:
            return
        first = rows[-1].serial + 1


def _entry(connection: Connection, row: Row[Any]) -> Entry:
    arguments, remarks = json.loads(row.arguments), {"_time": iso(row.time), "_actor": row.actor}
    if row.op not in STATES:
        return {"op": row.op, **arguments, **remarks}
    version = select(files).where(files.c.reactor_id == row.reactor_id, files.c.number == row.file)
    file = connection.execute(version).one()
    entry = load_entry(file.text, json.loads(file.constants), arguments["checkpoint"])
    return entry | remarks | {"_file": file.number, "_release": file.release}
