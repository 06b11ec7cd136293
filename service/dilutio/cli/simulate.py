"""`dilutio simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from dilutio.cli.common import Constants, Plot, ReactorFile, parse_constants, print_table
from dilutio.cli.progress import progress, warn

if TYPE_CHECKING:
    from dilutio.studies.simulate import Simulation


def command(
    file: ReactorFile,
    plant: Annotated[Path, typer.Option(metavar="PLANT.toml", help="The plant file.", show_default=False)],
    out: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write every cycle, with the true values, here.")
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option("--duration", metavar="DURATION", help="Default: the plant file's, or else 72 h."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="For other noise than the plant file's.")
    ] = None,
    mode: Annotated[
        Literal["monitor", "manual", "auto"] | None,
        typer.Option(help="The mode to start in. Default: auto, if there is a controller."),
    ] = None,
    data: Annotated[
        list[Path] | None, typer.Option(metavar="CSV", help="The recorded run, for a plant that plays one.")
    ] = None,
    constants: Constants = None,
    plot: Plot = None,
) -> None:
    """Run a reactor file in closed loop with a simulated plant, at full speed."""
    from dilutio.studies.simulate import simulate

    with progress("Simulating") as report:
        result = simulate(
            file,
            plant,
            duration=duration,
            seed=seed,
            mode=mode,
            data=data,
            constants=parse_constants(constants),
            out=out,
            plot=plot,
            progress=report,
        )
    warn(result.notes)
    if not (out and out.exists() and not out.is_file()):  # the rows went to a pipe, perhaps this one
        _print(result, out)


def _print(result: "Simulation", out: Path | None) -> None:
    if result.alarms:
        print_table(("Alarm", "First, h", "Times", "Cause"), result.alarms.values(), "Alarms")
    last = result.last
    for title, reference, trackings in (
        ("Estimates against the plant", "True", result.estimates),
        ("Control, while in auto", "Setpoint", [result.control] if result.control else []),
    ):
        rows = [
            (each.name, result.signals[each.name].unit, last[each.name], last[each.reference], each.rmse)
            for each in trackings
        ]
        if rows:
            print_table(("Signal", "Unit", "At the end", reference, "RMSE"), rows, title)
    written = f"They are in {out}." if out else "To keep them, add --out OUT.csv."
    print(f"{result.cycles:,} cycles over {result.hours:g} h, ending in {result.mode}. {written}")
