"""Bringing a database to this release's schema, or refusing it untouched."""

import sqlite3
import threading
import time

from sqlalchemy import Connection, inspect
from sqlalchemy.exc import OperationalError

from dilutio import __version__
from dilutio.core.errors import InputError, quoted
from dilutio.core.resources import shipped
from dilutio.store.location import Location
from dilutio.store.schema import REVISION, VERSION_TABLE, metadata

FOREIGN = "is no dilutio database, and was left as it is. Name another with --database."
_ABSENT = "holds no dilutio database. Name the service's own with --database or DILUTIO_DATABASE."
_ADVISORY_LOCK = int.from_bytes(b"dilutio")
_SQLITE_HEADER = b"SQLite format 3\0"
#: Alembic keeps the migration in progress in globals.
_alembic = threading.Lock()


def check_file(location: Location, create: bool) -> None:
    """Refuse a path that cannot be a SQLite database of ours."""
    if (path := location.path) is None:
        return
    if path.is_dir():
        raise InputError.at(location.shown, "is a folder. Name a file in it, such as dilutio.db.")
    if path.exists():
        # SQLite takes a file of one byte for an empty database. (It must not be opened here to look:
        # closing it would drop this process's locks on it.)
        if 0 < path.stat().st_size < len(_SQLITE_HEADER):
            raise InputError.at(location.shown, FOREIGN)
    elif not create:
        raise InputError.at(location.shown, _ABSENT)
    elif not path.parent.is_dir():
        raise InputError.at(location.shown, "is in a folder that does not exist. Make the folder first.")


def prepare(connection: Connection, shown: str, create: bool) -> None:
    """Migrate if need be. Of several that start at once, one does it and the others wait."""
    revision = _revision(connection, shown)
    connection.rollback()
    if revision is None and not create:
        raise InputError.at(shown, _ABSENT)
    on_file = connection.dialect.name == "sqlite"
    if revision is None and not on_file:
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise InputError.at(
                shown, f"is in {encoding}, which lacks signs that units use. Create it with ENCODING 'UTF8'."
            )
    if on_file and create:
        _use_wal(connection)
    if revision == REVISION:
        return
    with _alembic:
        if on_file:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.exec_driver_sql("SET LOCAL lock_timeout = '10min'")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_ADVISORY_LOCK})")
        if _revision(connection, shown) != REVISION:
            _upgrade(connection)
        connection.commit()


def _revision(connection: Connection, shown: str) -> str | None:
    """The database's revision, or None if there is room for a new one."""
    tables = set(inspect(connection).get_table_names())
    if VERSION_TABLE not in tables:
        # A PostgreSQL database may be shared with other programs, if the names do not clash.
        if tables if connection.dialect.name == "sqlite" else tables & metadata.tables.keys():
            raise InputError.at(shown, FOREIGN)
        return None
    revision = str(connection.exec_driver_sql(f"SELECT version_num FROM {VERSION_TABLE}").scalar())
    if not (revision.isdecimal() and len(revision) == len(REVISION) and revision <= REVISION):
        raise InputError.at(
            shown,
            f"is from a newer release (schema {quoted(revision)}; dilutio {__version__} knows {REVISION}),"
            " and was left as it is. Upgrade dilutio.",
        )
    return revision


def _use_wal(connection: Connection) -> None:
    """SQLite does not wait for the lock that this change needs, so wait here."""
    deadline = time.monotonic() + 5
    while True:
        try:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL").all()
            return
        except OperationalError as error:
            busy = getattr(error.orig, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
            if not busy or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _upgrade(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
    command.upgrade(config, REVISION)
