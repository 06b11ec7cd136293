"""`dilutio replay`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from dilutio.cli.common import Constants, Json, Plot, ReactorFile, parse_constants, print_table
from dilutio.cli.progress import progress, warn

if TYPE_CHECKING:
    from dilutio.studies.replay import Replay

LabDelay = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help='The time from drawing a sample to knowing it, such as "1 h".'),
]
Feed = Annotated[
    Literal["all", "alternate", "none"],
    typer.Option(
        help="The lab samples that the estimators are given. With alternate, the others are scored."
    ),
]


def command(
    file: ReactorFile,
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA...", help="The CSV, TSV or xlsx files of one run, or a journal."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write every cycle to this file.")
    ] = None,
    lab: Annotated[
        list[Path] | None,
        typer.Option("--lab", metavar="LAB", help="A file of lab samples. May be repeated."),
    ] = None,
    lab_delay: LabDelay = None,
    feed: Feed = "all",
    additions: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A file of boluses and withdrawals.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help='Time 0 of dated files, such as "2025-03-14 09:30".')
    ] = None,
    constants: Constants = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Run a reactor file over a recorded run, and score its estimates against the lab."""
    from dilutio.studies.replay import replay

    with progress("Replaying") as report:
        result = replay(
            file,
            data,
            lab=lab,
            lab_delay=lab_delay,
            feed=feed,
            additions=additions,
            start=start,
            constants=parse_constants(constants),
            out=out,
            plot=plot,
            progress=report,
        )
    warn(result.notes)
    if as_json:
        print(json.dumps(result.as_json(), indent=2))
    elif not (out and out.exists() and not out.is_file()):  # the rows went to a pipe, perhaps this one
        _print(result, out)


def _print(result: "Replay", out: Path | None) -> None:
    if result.columns:
        print_table(("Name", "File", "Column", "Factor"), (column[:4] for column in result.columns), "Read")
    if result.alarms:
        print_table(("Alarm", "First, h", "Times", "Cause"), result.alarms, "Alarms")
    if result.scores:
        header = ("Estimate", "Unit", "Samples", "RMSE", "Bias", "Worst", "In band", "RMSE of holding")
        rows = (
            (
                *(score.estimate, score.unit, score.samples),
                *(f"{error:.3g}" for error in (score.rmse, score.bias, score.max_error)),
                None if score.in_band is None else f"{score.in_band:.0%}",
                None if score.hold_rmse is None else f"{score.hold_rmse:.3g}",
            )
            for score in result.scores
        )
        print_table(header, rows, "Estimates against the lab")
    if any(score.seen for score in result.scores):
        print(
            "The estimators were given the samples that score them. For a fair score, add --feed alternate or none."
        )
    rejected = f" Rows or cells left out: {result.rejected:,}." if result.rejected else ""
    written = f"They are in {out}." if out else "To keep them, add --out OUT.csv."
    print(f"{result.cycles:,} cycles over {result.hours:g} h. {written}{rejected}")
