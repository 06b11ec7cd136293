"""The tables that all reactors share, as the migrations leave them. `wide` has each reactor's own.

A `time` is a stamp (see `stamps`). A `cycle` is the number of the last cycle at that moment. A `serial` is a
record's place among all that was recorded for its reactor.
"""

from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Index, Integer, MetaData, Table, Text

#: The newest migration.
REVISION = "0001"
VERSION_TABLE = "dilutio_version"

metadata = MetaData()


def _reactor_key() -> Column[int]:
    return Column("reactor_id", Integer, ForeignKey("reactors.id"), primary_key=True)


reactors = Table(
    "reactors",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    # What the names of its views begin with.
    Column("view", Text, nullable=False),
    # The one writer that may add to its history, and when that last showed a sign of life.
    Column("writer", Text, nullable=False),
    Column("machine", Text, nullable=False),
    Column("address", Text),
    Column("seen", BigInteger),
    Column("running", Boolean, nullable=False),
    # Where its history begins, which retention moves, and where it ends.
    Column("first_serial", BigInteger, nullable=False),
    Column("first_cycle", BigInteger, nullable=False),
    Column("serial", BigInteger, nullable=False),
    Column("cycle", BigInteger, nullable=False),
    Column("time", BigInteger),
    Column("file", Integer, nullable=False),
    Column("run", Integer, nullable=False),
)

# How far the records of a writer that has lost a reactor have been dealt with.
strays = Table(
    "strays",
    metadata,
    _reactor_key(),
    Column("writer", Text, primary_key=True),
    Column("serial", BigInteger, nullable=False),
)

# A slot holds one name in one unit, for good.
signals = Table(
    "signals",
    metadata,
    _reactor_key(),
    Column("slot", Integer, primary_key=True),
    Column("name", Text, nullable=False),
    Column("unit", Text, nullable=False),
    Column("view_column", Text, nullable=False),
    # Whether it has ever been a tag, and so may hold readings.
    Column("was_tag", Boolean, nullable=False),
    # The last file version that had it, its place there, and the JSON of its `Signal`.
    Column("file", Integer, nullable=False),
    Column("position", Integer, nullable=False),
    Column("signal", Text, nullable=False),
)

files = Table(
    "files",
    metadata,
    _reactor_key(),
    Column("number", Integer, primary_key=True),
    Column("first_cycle", BigInteger, nullable=False),
    Column("time", BigInteger, nullable=False),
    Column("actor", Text, nullable=False),
    Column("release", Text, nullable=False),
    Column("text", Text, nullable=False),
    Column("constants", Text, nullable=False),
    # JSON: the slot of each signal.
    Column("slots", Text, nullable=False),
)

runs = Table(
    "runs",
    metadata,
    _reactor_key(),
    Column("number", Integer, primary_key=True),
    Column("serial", BigInteger, nullable=False),
    Column("first_cycle", BigInteger, nullable=False),
    Column("time", BigInteger, nullable=False),
    Column("actor", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("constants", Text, nullable=False),
)

# Every input of the engine but the steps, and the checkpoints (see `records`).
journal = Table(
    "journal",
    metadata,
    _reactor_key(),
    Column("serial", BigInteger, primary_key=True),
    Column("cycle", BigInteger, nullable=False),
    Column("time", BigInteger, nullable=False),
    Column("actor", Text, nullable=False),
    Column("file", Integer, nullable=False),
    Column("op", Text, nullable=False),
    Column("arguments", Text, nullable=False),
    Index("journal_by_op", "reactor_id", "op", "serial"),
)

events = Table(
    "events",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    # NULL, like `cycle`, for what concerns the whole service.
    Column("reactor_id", Integer, ForeignKey("reactors.id")),
    Column("cycle", BigInteger),
    Column("run", Integer),
    Column("time", BigInteger, nullable=False),
    Column("actor", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("details", Text, nullable=False),
    Index("events_by_reactor", "reactor_id", "id"),
    Index("events_by_kind", "reactor_id", "kind", "id"),
    Index("events_by_time", "reactor_id", "time"),
)

tokens = Table(
    "tokens",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("created", BigInteger, nullable=False),
    Column("revoked", BigInteger),
)
Index(
    "tokens_in_force",
    tokens.c.name,
    unique=True,
    sqlite_where=tokens.c.revoked.is_(None),
    postgresql_where=tokens.c.revoked.is_(None),
)
