"""`dilutio optimize`."""

import json

from dilutio.cli.common import Constants, Json, Plot, ReactorFile, parse_constants, print_table
from dilutio.cli.progress import warn
from dilutio.cli.stages import stages


def command(file: ReactorFile, constants: Constants = None, as_json: Json = False, plot: Plot = None) -> None:
    """Find the most productive steady state of [model], and a safe one near it."""
    from dilutio.studies.optimize import draw_optimum, optimize
    from dilutio.studies.plots import check_image

    if plot:
        check_image(plot, [file])
    with stages() as progress:
        found = optimize(file, constants=parse_constants(constants), progress=progress)
    if as_json:
        print(json.dumps(found.as_json(), indent=2, allow_nan=False))
    else:
        points = found.best, found.safe
        rows = [
            ("Dilution rate", *(point.dilution for point in points), "1/h"),
            *((name, value, value, "") for name, value in found.conditions.items()),
            ("Productivity", *(point.productivity for point in points), found.unit),
            *((name, *(p.concentrations[name] for p in points), unit) for name, unit in found.units.items()),
            ("Washout at", found.washout, found.washout, "1/h"),
            ("Distance to washout", *(p.margin and round(100 * p.margin, 1) for p in points), "%"),
            ("Slowest time constant", *(point.time_constant for point in points), "h"),
            ("Stable", *("locally" if point.bistable else "yes" for point in points), ""),
        ]
        print_table(("", "Best", "Safe", "Unit"), rows)
    warn(f"Warning: {warning}" for warning in found.warnings)
    if plot:
        draw_optimum(found, plot, inputs=[file])
