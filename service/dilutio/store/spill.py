"""Records that wait on the local disk for the database.

The spill is a SQLite file of its own, so a crash leaves it whole. The services of one machine may share it:
each deals with its own reactors only.
"""

import json
import sqlite3
import threading
import uuid
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from dilutio.core.errors import InputError
from dilutio.store.database import UnavailableError
from dilutio.store.records import STATES, Batch, Record, to_json

_FORMAT = 1
_TABLES = (
    "CREATE TABLE identity (writer TEXT NOT NULL)",
    "CREATE TABLE batches (id INTEGER PRIMARY KEY AUTOINCREMENT, reactor TEXT NOT NULL,"
    " has_state INTEGER NOT NULL, records BLOB NOT NULL)",
    "CREATE INDEX batches_by_reactor ON batches (reactor, id)",
    f"PRAGMA user_version = {_FORMAT}",
)
#: The compressed bytes that are delivered in one transaction.
_PAGE = 500_000
#: The records that are encoded at once. The control loop cannot run meanwhile.
_PIECE = 100


class Spill:
    """A bounded queue of batches on disk, for any thread."""

    def __init__(self, path: Path, limit: int) -> None:
        self._path, self._limit = path, limit
        self._lock = threading.Lock()
        #: The bytes in use while records wait.
        self.size = 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = sqlite3.connect(path, timeout=5, isolation_level=None, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError.at(
                path, f"cannot be made, to hold records while the database is away: {error}."
            ) from None
        try:
            self.writer = self._identify()
        except BaseException:
            self._file.close()
            raise

    def _identify(self) -> str:
        with self._using() as file:
            file.execute("PRAGMA synchronous = FULL")
            if not file.execute("PRAGMA user_version").fetchone()[0]:
                file.execute("PRAGMA auto_vacuum = FULL")
                file.execute("BEGIN IMMEDIATE")
                if not file.execute("PRAGMA user_version").fetchone()[0]:
                    for statement in _TABLES:
                        file.execute(statement)
                    file.execute("INSERT INTO identity VALUES (?)", (uuid.uuid4().hex,))
            if file.execute("PRAGMA user_version").fetchone()[0] > _FORMAT:
                raise InputError.at(self._path, "is from a newer release. Upgrade dilutio.")
            return str(file.execute("SELECT writer FROM identity").fetchone()[0])

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._file:
                yield self._file
        except (sqlite3.Error, zlib.error) as error:
            damaged = getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT")
            remedy = " Move it away; the records in it are lost." if damaged else ""
            raise UnavailableError(f"The spill {self._path} cannot be used: {error}.{remedy}") from None

    def _measure(self) -> int:
        pages, size = (self._file.execute(f"PRAGMA page_{what}").fetchone()[0] for what in ("count", "size"))
        self.size = pages * size if self._file.execute("SELECT 1 FROM batches LIMIT 1").fetchone() else 0
        return self.size

    def append(self, batch: Batch) -> int:
        """Put a batch on disk, whole or not at all. Gives its place in the queue."""
        pieces = (
            (name, records[start : start + _PIECE])
            for name, records in batch.items()
            for start in range(0, len(records), _PIECE)
        )
        rows = (
            (name, any(record.kind in STATES for record in piece), _pack(piece)) for name, piece in pieces
        )
        with self._using() as file:
            if self._measure() >= self._limit:
                raise UnavailableError(f"The spill {self._path} is full, at {self._limit / 1e6:g} MB.")
            file.execute("BEGIN IMMEDIATE")
            file.executemany("INSERT INTO batches (reactor, has_state, records) VALUES (?, ?, ?)", rows)
            self._measure()
            return int(file.execute("SELECT last_insert_rowid()").fetchone()[0])

    def end(self, reactor: str) -> int:
        """The place of a reactor's last batch; 0 if it has none."""
        with self._using() as file:
            self._measure()
            return (
                file.execute("SELECT max(id) FROM batches WHERE reactor = ?", (reactor,)).fetchone()[0] or 0
            )

    def oldest(self, reactors: Collection[str], after: int) -> tuple[Batch, int]:
        """A page of these reactors' records from beyond a place, and the place of its end."""
        batch: Batch = {}
        size = 0
        with self._using() as file:
            query = (
                f"SELECT id, reactor, records FROM batches WHERE id > ? AND {_among(reactors)} ORDER BY id"
            )
            rows = file.execute(query, (after, *reactors))
            for place, reactor, packed in rows:
                batch.setdefault(reactor, []).extend(_unpack(packed))
                after, size = place, size + len(packed)
                if size >= _PAGE:
                    break
            rows.close()
        return batch, after

    def since_last_state(self, reactor: str) -> list[Record]:
        """A reactor's records from the last batch that has a checkpoint; none if no batch has."""
        start = "SELECT max(id) FROM batches WHERE reactor = ?1 AND has_state"
        with self._using() as file:
            query = f"SELECT records FROM batches WHERE reactor = ?1 AND id >= ({start}) ORDER BY id"
            return [
                record
                for (packed,) in file.execute(query, (reactor,)).fetchall()
                for record in _unpack(packed)
            ]

    def discard(self, reactors: Collection[str], through: int) -> None:
        """Forget what has been delivered."""
        with self._using() as file:
            file.execute(f"DELETE FROM batches WHERE id <= ? AND {_among(reactors)}", (through, *reactors))
            self._measure()

    def set_aside(self, reactor: str, records: list[Record]) -> str:
        """Keep records that no history will take, as JSON Lines beside the spill. Gives the file's path."""
        path = self._path.with_name(f"{self._path.name}.{reactor}.jsonl")
        with path.open("a", encoding="ascii") as file:
            file.writelines(to_json(record._asdict()) + "\n" for record in records)
        return str(path)

    def close(self) -> None:
        with self._lock:
            self._file.close()


def _among(reactors: Collection[str]) -> str:
    # The plus keeps SQLite on the primary key, which gives the order without sorting the whole spill.
    return f"+reactor IN ({','.join('?' * len(reactors))})"


def _pack(records: list[Record]) -> bytes:
    return zlib.compress(to_json(records).encode(), 1)


def _unpack(packed: bytes) -> list[Record]:
    return [Record(*fields) for fields in json.loads(zlib.decompress(packed))]
