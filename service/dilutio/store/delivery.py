"""Storing a batch of records in one transaction. A batch may come twice: it is stored once."""

import json
from collections.abc import Callable, Collection, Sequence
from itertools import groupby, pairwise
from typing import Any

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from dilutio.store import rollups
from dilutio.store.database import Database, now
from dilutio.store.ownership import Owner
from dilutio.store.records import SERVICE, STATES, Batch, Record, storable, to_json
from dilutio.store.rows import Layout
from dilutio.store.schema import events, files, journal, reactors, runs, signals, strays
from dilutio.store.slots import put_in_force
from dilutio.store.stamps import MINUTE

_MOVING = ("serial", "cycle", "time", "file", "run", "seen", "running", "machine", "address")
_ADVANCE = update(reactors).where(reactors.c.id == bindparam("own_id"))
_LOCK = (
    select(reactors)
    .where(reactors.c.name.in_(bindparam("names", expanding=True)))
    .order_by(reactors.c.id)
    .with_for_update()
)


class Delivery:
    """One writer's way into the database. One thread at a time may use it."""

    def __init__(
        self, database: Database, owner: Owner, set_aside: Callable[[str, list[Record]], str]
    ) -> None:
        """`set_aside` keeps records that have no place in the history, and says where."""
        self._database, self._owner, self._set_aside = database, owner, set_aside
        self._layouts: dict[tuple[int, int], Layout] = {}

    def deliver(self, batch: Batch, stopped: Collection[str] = ()) -> dict[str, str]:
        """Store the records, and a sign of life for each reactor that has not `stopped`.

        Gives the reactors whose history this writer can no longer add to, each with the reason.
        """
        try:
            with self._database.writing() as connection:
                return self._deliver(connection, batch, stopped)
        except BaseException:
            self._layouts.clear()  # they may describe what was rolled back
            raise

    def _deliver(self, connection: Connection, batch: Batch, stopped: Collection[str]) -> dict[str, str]:
        found = {
            row["name"]: dict(row) for row in connection.execute(_LOCK, {"names": list(batch)}).mappings()
        }
        stamp, lost, advanced = now(connection), {}, []
        for name, records in batch.items():
            reactor = found.get(name)
            if reactor and reactor["writer"] == self._owner.writer:
                new = [record for record in records if record.serial > reactor["serial"]]
                if not new or new[0].serial == reactor["serial"] + 1:
                    self._store(connection, reactor, new)
                    reactor |= self._owner._asdict() | {"seen": stamp, "running": name not in stopped}
                    advanced.append({"own_id": reactor["id"]} | {key: reactor[key] for key in _MOVING})
                    continue
            if reactor and reactor["writer"] != self._owner.writer:
                lost[name] = f"A service on {reactor['machine']} has taken the reactor over."
            else:
                lost[name] = "The database was replaced, or set back to an earlier state."
            self._stray(connection, name, reactor, records, lost[name])
        if advanced:
            connection.execute(_ADVANCE, advanced)
        return lost

    def _store(self, connection: Connection, reactor: dict[str, Any], records: Sequence[Record]) -> None:
        stamps = [] if reactor["time"] is None else [reactor["time"]]
        for kind, group in groupby(records, lambda record: record.kind):
            if kind == "cycle":
                if cycles := [record for record in group if record.cycle > reactor["cycle"]]:
                    self._layout(connection, reactor).insert(connection, reactor["run"], cycles)
                    reactor["cycle"], reactor["time"] = cycles[-1].cycle, cycles[-1].time
                    stamps += [record.time for record in cycles]
            elif kind == "event":
                connection.execute(
                    insert(events), [_event(reactor, record, *record.data) for record in group]
                )
            else:
                store = {"file": _store_file, "run": _store_run}.get(kind, _store_entry)
                for record in group:
                    store(connection, reactor, record)
        if records:
            reactor["serial"] = records[-1].serial
        if any(
            later < earlier or later // MINUTE != earlier // MINUTE for earlier, later in pairwise(stamps)
        ):
            count = select(func.count()).where(signals.c.reactor_id == reactor["id"])
            rollups.roll_up(connection, reactor["id"], connection.execute(count).scalar_one())

    def _layout(self, connection: Connection, reactor: dict[str, Any]) -> Layout:
        key = reactor["id"], reactor["file"]
        if key not in self._layouts:
            query = select(files.c.slots).where(files.c.reactor_id == key[0], files.c.number == key[1])
            self._layouts[key] = Layout(*key, json.loads(connection.execute(query).scalar_one()))
        return self._layouts[key]

    def _stray(
        self,
        connection: Connection,
        name: str,
        reactor: dict[str, Any] | None,
        records: list[Record],
        why: str,
    ) -> None:
        """Two histories cannot be merged. The events join the audit trail, and the rest goes to a file."""
        if reactor is None:
            if records:
                self._set_aside(name, records)
            return
        own = (strays.c.reactor_id == reactor["id"], strays.c.writer == self._owner.writer)
        done = connection.execute(select(strays.c.serial).where(*own)).scalar() or 0
        if not (records := [record for record in records if record.serial > done]):
            return
        rows = [_event(reactor, record, *record.data) for record in records if record.kind == "event"]
        if count := sum(record.kind == "cycle" for record in records):
            machine, place = self._owner.machine, self._set_aside(name, records)
            message = (
                f"{why} {count} cycles from {machine} are not in the history; they are in {place} there."
            )
            details = {"machine": machine, "cycles": count, "file": place}
            rows.append(_event(reactor, records[-1]._replace(actor=SERVICE), "gap", message, details))
        if rows:
            connection.execute(insert(events), rows)
        connection.execute(delete(strays).where(*own))
        key = {"reactor_id": reactor["id"], "writer": self._owner.writer}
        connection.execute(insert(strays).values(key | {"serial": records[-1].serial}))


def _event(reactor: dict[str, Any], record: Record, kind: str, message: str, details: Any) -> dict[str, Any]:
    place = {
        "reactor_id": reactor["id"],
        "cycle": record.cycle,
        "run": reactor["run"] or 1,
        "time": record.time,
    }
    return place | {
        "actor": record.actor,
        "kind": kind,
        "message": storable(message),
        "details": to_json(details),
    }


def _store_file(connection: Connection, reactor: dict[str, Any], record: Record) -> None:
    if change := put_in_force(connection, reactor, record):
        message = (
            f"Version {change['new']} of the reactor file is in force, under dilutio {change['release']}."
        )
        connection.execute(insert(events), [_event(reactor, record, "file", message, change)])


def _store_run(connection: Connection, reactor: dict[str, Any], record: Record) -> None:
    reactor["run"] += 1
    row = {"reactor_id": reactor["id"], "number": reactor["run"], "serial": record.serial}
    row |= {"first_cycle": record.cycle + 1, "time": record.time, "actor": record.actor}
    row |= {"name": storable(record.data["name"]), "constants": to_json(record.data["constants"])}
    connection.execute(insert(runs), [row])


def _store_entry(connection: Connection, reactor: dict[str, Any], record: Record) -> None:
    if record.kind in STATES:
        # The text and the constants are those of the file version.
        op, arguments = record.kind, {"checkpoint": record.data["checkpoint"]}
        connection.execute(
            delete(journal).where(journal.c.reactor_id == reactor["id"], journal.c.op == "checkpoint")
        )
    else:
        op, arguments = record.data["op"], {key: value for key, value in record.data.items() if key != "op"}
    row = {"reactor_id": reactor["id"], "serial": record.serial, "cycle": record.cycle, "time": record.time}
    row |= {"actor": record.actor, "file": reactor["file"], "op": op, "arguments": to_json(arguments)}
    connection.execute(insert(journal), [row])
