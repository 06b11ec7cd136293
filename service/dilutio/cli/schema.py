"""`dilutio schema`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from dilutio.core.files import replacing


def command(
    markdown: Annotated[
        bool, typer.Option("--markdown", help="The reference page, in place of the schema.")
    ] = False,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write to this file.")] = None,
) -> None:
    """Print the JSON Schema of the reactor file, for editors."""
    from dilutio.commissioning.reference import reference_page
    from dilutio.commissioning.schema import json_schema

    schema = json_schema()
    text = reference_page(schema) if markdown else json.dumps(schema, indent=2) + "\n"
    if out is None:
        print(text, end="")
        return
    with replacing(out) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
