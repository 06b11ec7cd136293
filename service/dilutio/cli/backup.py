"""dilutio backup"""

from pathlib import Path
from typing import Annotated

import typer

from dilutio.cli.common import DEFAULT_DATABASE, Database


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The backup.", show_default=False)],
    database: Database = DEFAULT_DATABASE,
    restore: Annotated[
        bool, typer.Option("--restore", help="Go the other way: fill a new or empty database from FILE.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE if it exists.")] = False,
) -> None:
    """Copy the database to a file, also while the service runs; or restore it.

    A backup is a SQLite database, also of PostgreSQL, and can be restored into either.
    """
    from dilutio import store

    if restore:
        store.restore(file, database)
    else:
        store.back_up(database, file, overwrite=overwrite)
    with store.Store(database if restore else file, create=False) as copy:
        held = ", ".join(f"{reactor.name} up to cycle {reactor.cycle}" for reactor in copy.reactors())
        print(f"{'Restored' if restore else 'Wrote'} {copy.name}: {held or 'no reactor yet'}.")
