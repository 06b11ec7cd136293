"""A fit's picture: for each signal the batches with their curves, and the residuals."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dilutio.studies.fit.result import FitResult
from dilutio.studies.plots import COLOURS, MAX_PANELS, figure

_MAX_BATCHES = 24
_MARKERS = "os^D"


def draw_fit(result: FitResult, path: str | Path, *, inputs: Iterable[Path] = ()) -> None:
    """Write a PNG, SVG or PDF. Of many batches, an even choice is drawn."""
    batches = result.batches[:: -(-len(result.batches) // _MAX_BATCHES)]
    curves = [batch.curves() for batch in batches]
    signals = list(result.signals.items())[: MAX_PANELS // 3]
    with figure(Path(path), 3 * len(signals), inputs=inputs, columns=3) as panels:
        for row, (name, signal) in enumerate(signals):
            course, by_time, by_value = panels[3 * row : 3 * row + 3]
            for number, (batch, (hours, predicted)) in enumerate(zip(batches, curves, strict=True)):
                own, colour = batch.signals == name, COLOURS[number % len(COLOURS)]
                times, measured, residuals = batch.times[own], batch.measured[own], batch.residuals[own]
                marks = {"color": colour, "marker": _MARKERS[number // len(COLOURS)], "markersize": 3.5}
                course.plot(
                    hours,
                    predicted[name],
                    color=colour,
                    linewidth=1,
                    dashes=(3, 1) * (number >= len(COLOURS)),
                )
                course.plot(times, measured, linestyle="", label=batch.name, **marks)  # type: ignore[arg-type]
                by_time.plot(times, residuals, linewidth=0.5, **marks)  # type: ignore[arg-type]
                by_value.plot(np.subtract(measured, residuals), residuals, linestyle="", **marks)  # type: ignore[arg-type]
            unit = f", {signal.unit}" if signal.unit else ""
            course.set(title=f"{name}{unit}: measured and fitted", xlabel="Time, h")
            by_time.set(
                title=f"Measured − fitted; autocorrelation {signal.autocorrelation:.2f}", xlabel="Time, h"
            )
            by_value.set(title=f"Measured − fitted; RMSE {signal.rmse:.3g}", xlabel=f"Fitted {name}{unit}")
            for axes in (by_time, by_value):
                axes.axhline(0, color="0.3", linewidth=0.8)
        if len(batches) <= 12:
            panels[0].legend(fontsize=7)
