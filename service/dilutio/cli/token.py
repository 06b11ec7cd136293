"""dilutio token"""

import getpass
import platform
import sys
from enum import StrEnum
from typing import Annotated

import typer

from dilutio.cli.common import DEFAULT_DATABASE, Database, print_table

command = typer.Typer(help="Create, list and revoke tokens.", no_args_is_help=True, rich_markup_mode=None)

Name = Annotated[
    str, typer.Argument(metavar="NAME", help="Whose it is, as the audit trail will show.", show_default=False)
]


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"


def _actor() -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError):  # a container may run as a user without a name
        user = "someone"
    return f"{user} on {platform.node()}"


@command.command("create")
def create(
    name: Name,
    role: Annotated[
        Role, typer.Option(help="A viewer reads; an operator also changes things.")
    ] = Role.VIEWER,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Make a token and print it, once."""
    from dilutio.store import Store

    with Store(database) as store:
        print(store.tokens.create(name, role.value, _actor()))
        print(f"This is the {role} token of {name} in {store.name}. It is not shown again.", file=sys.stderr)


@command.command("list")
def list_tokens(database: Database = DEFAULT_DATABASE) -> None:
    """List the tokens, without their secrets."""
    from dilutio.store import Store

    with Store(database, create=False) as store:
        rows = [
            (
                token.name,
                token.role,
                *(time and f"{time:%Y-%m-%d %H:%M}" for time in (token.created, token.revoked)),
            )
            for token in store.tokens.all()
        ]
    print_table(("name", "role", "created (UTC)", "revoked (UTC)"), rows)


@command.command("revoke")
def revoke(name: Name, database: Database = DEFAULT_DATABASE) -> None:
    """End a token for good. A running service needs no restart."""
    from dilutio.store import Store

    with Store(database, create=False) as store:
        store.tokens.revoke(name, _actor())
    print(f"The token of {name} is revoked.")
