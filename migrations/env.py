"""Alembic's entry point. dilutio calls it at start, inside a transaction that keeps other starters out."""

from alembic import context

from dilutio.store.schema import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"], version_table=VERSION_TABLE, transactional_ddl=True
)
with context.begin_transaction():
    context.run_migrations()
