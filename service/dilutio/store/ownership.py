"""One reactor has one writer. Claiming it shuts the one before out of its history."""

import re
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, delete, func, insert, select, update

from dilutio.core.errors import JobError
from dilutio.store.database import execute, is_sqlite, now
from dilutio.store.schema import reactors, strays
from dilutio.store.stamps import SECOND

#: A writer shows a sign of life this often, in seconds, and counts as dead when three are missing.
PULSE = 5
_LEASE = 3 * PULSE * SECOND
_ADVISORY_LOCK = int.from_bytes(b"reactor")


class InUseError(JobError):
    """Another service is recording the reactor. If that has died, the reactor is free within 15 s."""


class Owner(NamedTuple):
    #: The identity of its spill, which outlasts a restart and a change of host name.
    writer: str
    machine: str
    address: str | None


def is_alive(reactor: Row[Any], stamp: int) -> bool:
    return bool(reactor.running) and abs(stamp - reactor.seen) < _LEASE


def claim(connection: Connection, name: str, owner: Owner) -> Row[Any]:
    """Become the reactor's writer, and give its row."""
    if not is_sqlite(connection):
        execute(connection, f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
    query = select(reactors).where(reactors.c.name == name).with_for_update()
    row = connection.execute(query).first()
    stamp = now(connection)
    fields = owner._asdict() | {"seen": stamp, "running": True}
    if row is None:
        number = connection.execute(select(func.coalesce(func.max(reactors.c.id), 0))).scalar_one() + 1
        fields |= {"id": number, "name": name, "view": _view_name(connection, name, number), "first_cycle": 1}
        fields |= dict.fromkeys(("first_serial", "serial", "cycle", "file", "run"), 0)
        connection.execute(insert(reactors).values(fields))
        return connection.execute(query).one()
    if row.writer != owner.writer:
        if is_alive(row, stamp):
            raise InUseError(
                f"The reactor {name} is being run by a service on {row.machine}. Stop that one first;"
                f" if it has died, try again in {_LEASE // SECOND} s."
            )
        connection.execute(insert(strays).values(reactor_id=row.id, writer=row.writer, serial=row.serial))
    connection.execute(delete(strays).where(strays.c.reactor_id == row.id, strays.c.writer == owner.writer))
    connection.execute(update(reactors).where(reactors.c.id == row.id).values(fields))
    return connection.execute(query).one()


def _view_name(connection: Connection, name: str, number: int) -> str:
    """The reactor's name as plain SQL can say it, unless that is too long, reserved or taken."""
    plain = name.lower().replace("-", "_")
    taken = connection.execute(select(reactors.c.id).where(reactors.c.view == plain)).first()
    if taken or len(plain) > 54 or re.fullmatch(r"sqlite(_.*)?|reactor\d+_.*", plain):
        return f"reactor{number}_{plain[:40]}"
    return plain
