"""`dilutio figures`."""

from pathlib import Path
from typing import Annotated

import typer

from dilutio.cli.common import print_table
from dilutio.cli.progress import progress
from dilutio.core.errors import InputError


def command(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the figures go.")] = Path("figures"),
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Runs of each benchmark scenario.")] = 10,
) -> None:
    """Redraw the figures of Dochain & Bastin, and print the control benchmark."""
    from dilutio.studies.control.benchmark import COMPARED, SCENARIOS, score
    from dilutio.studies.control.drawing import draw
    from dilutio.studies.control.paper import FIGURES

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError.at(out, f"cannot be made a folder: {error.strerror}.") from None
    scores = {}
    with progress("Simulating") as report:
        total = len(FIGURES) + len(SCENARIOS)
        for done, number in enumerate(FIGURES, start=1):
            draw(number, out)
            report(done, total)
        for done, scenario in enumerate(SCENARIOS, start=len(FIGURES) + 1):
            scores[scenario] = [score(scenario, law, seeds) for law in COMPARED]
            report(done, total)
    print(f"Drew {len(FIGURES)} figures into {out}.\n")
    by_law = list(zip(*scores.values(), strict=True))
    rows = [[name, SCENARIOS[name][0], *(f"{s.error:.3f}" for s in row)] for name, row in scores.items()]
    rows.append(["IAE", "sum", *(f"{sum(s.error for s in law):.3f}" for law in by_law)])
    rows.append(
        ["TV", "sum of the pump's moves", *(f"{sum(s.variation for s in law):.1f}" for law in by_law)]
    )
    print_table(["", "Scenario", *COMPARED], rows, f"Integral of the absolute error, mean of {seeds} seeds")
