"""Arguments and output that several commands share."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from dilutio.core.errors import InputError, quoted

DEFAULT_DATABASE = "dilutio.db"

ReactorFile = Annotated[Path, typer.Argument(metavar="FILE", help="The reactor file.", show_default=False)]
Database = Annotated[
    str,
    typer.Option(
        "--database", envvar="DILUTIO_DATABASE", metavar="URL", help="A SQLite file, or a postgresql:// URL."
    ),
]
Constants = Annotated[
    list[str] | None,
    typer.Option(
        "--set", envvar="DILUTIO_SET", metavar="NAME=VALUE", help="Change a constant. May be repeated."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="IMAGE", help="Draw the result to a PNG, SVG or PDF file.")
]


def parse_constants(assignments: Iterable[str] | None) -> dict[str, float]:
    """The values of `--set`."""
    constants = {}
    for assignment in assignments or ():
        name, _, text = assignment.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not name.strip() or not math.isfinite(value):
            raise InputError.at("--set", f"{quoted(assignment)} is not NAME=NUMBER, as in X0=1.5.")
        constants[name.strip()] = value
    return constants


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    """Print a table. Floats get five digits, None is a dash, and text is never read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(value: object) -> Text:
        text = "-" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
        return Text("".join(char if char.isprintable() or char == "\n" else " " for char in text))

    table = Table(
        box=box.SIMPLE_HEAD, title=cell(title) if title else None, title_justify="left", pad_edge=False
    )
    for name in header:
        table.add_column(cell(name), overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    console = Console()
    console.width = console.width if console.is_terminal else 200
    console.print(table)
