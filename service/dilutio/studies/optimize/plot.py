"""The productivity curve, and the steady concentrations along it."""

from collections.abc import Iterable
from pathlib import Path

from dilutio.studies.optimize.search import OperatingPoint, Optimum
from dilutio.studies.plots import COLOURS, MAX_PANELS, figure


def draw_optimum(optimum: Optimum, path: str | Path, *, inputs: Iterable[Path] = ()) -> None:
    """Write a PNG, SVG or PDF."""
    units = {"": optimum.unit, **optimum.units}
    rates = [point.dilution for point in optimum.curve]
    conditions = "".join(f", at {name} = {value:.4g}" for name, value in optimum.conditions.items())

    def value(point: OperatingPoint, name: str) -> float:
        return point.concentrations[name] if name else point.productivity

    with figure(Path(path), min(len(units), MAX_PANELS), inputs=inputs) as panels:
        for axes, (name, unit) in zip(panels, units.items(), strict=False):
            axes.plot(rates, [value(point, name) for point in optimum.curve])
            for label, point, colour in (
                ("best", optimum.best, COLOURS[1]),
                ("safe", optimum.safe, COLOURS[2]),
            ):
                axes.plot(point.dilution, value(point, name), "o", color=colour, label=label)
            if optimum.washout:
                axes.axvline(optimum.washout, color="0.4", linestyle=":", label="washout")
            if risky := [point.dilution for point in optimum.curve if point.bistable]:
                axes.axvspan(min(risky), max(risky), color="0.5", alpha=0.12, label="washout is stable too")
            title = ", ".join(filter(None, (name or "Productivity", unit)))
            axes.set(title=title + conditions * (not name), xlabel="Dilution rate, 1/h", xlim=(0, None))
        panels[0].legend()
