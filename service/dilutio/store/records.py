"""What travels from the control process to the database, by way of the spill if need be.

The `data` of a record is plain JSON data, and depends on its `kind`:

    cycle        [hours, mode, values, doubts, readings, statuses, permissive]
    entry        a journal entry other than `step` and `load`
    event        [kind, message, details]
    file         {"text", "constants", "signals", "release"}: the reactor file from now on
    run          {"name", "constants"}: a run begins
    load         a `load` entry: the engine was made anew, or records before this one are missing
    anchor       a `load` entry at which an export may begin, and up to which retention may delete
    checkpoint   a `load` entry that is kept only until the next of these three

A later release must read the spill of this one: add kinds, and change none.
"""

import json
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from dilutio.engine.journal import Entry

Kind = Literal["cycle", "entry", "event", "file", "run", "load", "anchor", "checkpoint"]

#: The actor of what nobody asked for.
SERVICE = "service"
#: The kinds from which the engine can be made.
STATES = ("load", "anchor", "checkpoint")


class Record(NamedTuple):
    #: Counts a reactor's records from 1, without a break, so that none is stored twice.
    serial: int
    kind: Kind
    #: The number of the last cycle, which is this one's own if it is a cycle.
    cycle: int
    time: int
    actor: str
    data: Any


#: Each reactor's records, in order.
Batch = dict[str, list[Record]]


def to_json(data: Any) -> str:
    """Compact JSON in ASCII, which any database takes. Floats come back to the bit."""
    return json.dumps(data, separators=(",", ":"))


def storable(text: str) -> str:
    """Text without what PostgreSQL refuses: NUL, and halves of surrogate pairs."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


def journal_tail(records: Sequence[Record]) -> list[Entry]:
    """The newest state among the records as a `load`, and the entries after it; empty if there is none."""
    entries: list[Entry] = []
    for record in records:
        if record.kind in STATES:
            entries = [record.data]
        elif entries and record.kind == "entry":
            entries.append(record.data)
        elif entries and record.kind == "cycle":
            hours, *_, readings, statuses, permissive = record.data
            inputs = {"readings": readings, "statuses": statuses, "permissive": permissive}
            entries.append({"op": "step", "time": hours, **inputs})
    return entries
