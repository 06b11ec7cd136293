"""The shared tables, the guards of the audit trail, and its view.

Each reactor's own tables are made when it is first recorded; `dilutio.store.wide` describes them.
"""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Integer, Text, text

revision = "0001"
down_revision = None

#: The tables that only grow, each with the condition under which a new row would replace an old one.
APPEND_ONLY = {
    "events": "id = NEW.id",
    "files": "reactor_id = NEW.reactor_id AND number = NEW.number",
    "runs": "reactor_id = NEW.reactor_id AND number = NEW.number",
}
REFUSAL = "the audit trail is append-only"


def required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def key(name: str, kind: Any) -> list[Column[Any]]:
    reactor: Column[int] = Column("reactor_id", Integer, ForeignKey("reactors.id"), primary_key=True)
    return [reactor, Column(name, kind, primary_key=True)]


def upgrade() -> None:
    create_tables()
    if op.get_bind().dialect.name == "sqlite":
        guard_sqlite()
        time = "strftime('%Y-%m-%dT%H:%M:%fZ', e.time / 1e6, 'unixepoch')"
    else:
        guard_postgresql()
        time = "to_timestamp(e.time / 1e6)"
    op.get_bind().execute(
        text(
            f"CREATE VIEW audit_trail AS SELECT e.id, {time} AS time, r.name AS reactor, e.run, e.cycle,"
            " e.actor, e.kind, e.message, e.details FROM events e LEFT JOIN reactors r ON r.id = e.reactor_id"
        )
    )


def create_tables() -> None:
    op.create_table(
        "reactors",
        Column("id", Integer, primary_key=True),
        Column("name", Text, nullable=False, unique=True),
        *required(Text, "view", "writer", "machine"),
        Column("address", Text),
        Column("seen", BigInteger),
        *required(Boolean, "running"),
        *required(BigInteger, "first_serial", "first_cycle", "serial", "cycle"),
        Column("time", BigInteger),
        *required(Integer, "file", "run"),
    )
    op.create_table("strays", *key("writer", Text), *required(BigInteger, "serial"))
    op.create_table(
        "signals",
        *key("slot", Integer),
        *required(Text, "name", "unit", "view_column"),
        *required(Boolean, "was_tag"),
        *required(Integer, "file", "position"),
        *required(Text, "signal"),
    )
    op.create_table(
        "files",
        *key("number", Integer),
        *required(BigInteger, "first_cycle", "time"),
        *required(Text, "actor", "release", "text", "constants", "slots"),
    )
    op.create_table(
        "runs",
        *key("number", Integer),
        *required(BigInteger, "serial", "first_cycle", "time"),
        *required(Text, "actor", "name", "constants"),
    )
    op.create_table(
        "journal",
        *key("serial", BigInteger),
        *required(BigInteger, "cycle", "time"),
        *required(Text, "actor"),
        *required(Integer, "file"),
        *required(Text, "op", "arguments"),
    )
    op.create_index("journal_by_op", "journal", ["reactor_id", "op", "serial"])
    op.create_table(
        "events",
        Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("reactor_id", Integer, ForeignKey("reactors.id")),
        Column("cycle", BigInteger),
        Column("run", Integer),
        *required(BigInteger, "time"),
        *required(Text, "actor", "kind", "message", "details"),
    )
    op.create_index("events_by_reactor", "events", ["reactor_id", "id"])
    op.create_index("events_by_kind", "events", ["reactor_id", "kind", "id"])
    op.create_index("events_by_time", "events", ["reactor_id", "time"])
    op.create_table(
        "tokens",
        Column("digest", Text, primary_key=True),
        *required(Text, "name", "role"),
        *required(BigInteger, "created"),
        Column("revoked", BigInteger),
    )
    in_force = text("revoked IS NULL")
    op.create_index(
        "tokens_in_force", "tokens", ["name"], unique=True, sqlite_where=in_force, postgresql_where=in_force
    )


def guard_sqlite() -> None:
    refuse = f"BEGIN SELECT RAISE(ABORT, '{REFUSAL}'); END"
    for table, same_key in APPEND_ONLY.items():
        op.execute(f"CREATE TRIGGER {table}_no_update BEFORE UPDATE ON {table} {refuse}")
        op.execute(f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table} {refuse}")
        # INSERT OR REPLACE deletes a row without firing the trigger above.
        op.execute(
            f"CREATE TRIGGER {table}_no_replace BEFORE INSERT ON {table}"
            f" WHEN EXISTS (SELECT 1 FROM {table} WHERE {same_key}) {refuse}"
        )


def guard_postgresql() -> None:
    op.execute(
        "CREATE FUNCTION dilutio_refuse_change() RETURNS trigger LANGUAGE plpgsql"
        f" AS $$ BEGIN RAISE EXCEPTION '{REFUSAL}'; END $$"
    )
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER {table}_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {table}"
            " FOR EACH STATEMENT EXECUTE FUNCTION dilutio_refuse_change()"
        )
