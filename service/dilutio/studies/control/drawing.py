"""Drawing the paper's figures."""

from pathlib import Path

from dilutio.studies.control.digester import run
from dilutio.studies.control.paper import FIGURES
from dilutio.studies.plots import figure

_LABELS = {
    "true.S": "Substrate S, g/L",
    "true.Y": "Gas rate Y, L/L/h",
    "true.mu": "true",
    "controller.setpoint": "setpoint",
    "actuator.command": "Dilution rate U, 1/h",
    "rls.mu": "Growth rate μ, 1/h",
    "kinetic.mu": "Growth rate b·S, 1/h",
    **dict.fromkeys(("kinetic.k", "controller.k"), "Estimate of k"),
    **dict.fromkeys(("kinetic.b", "controller.b"), "Estimate of b"),
}


def draw(number: int, folder: Path) -> Path:
    """Run the experiment of a figure, and draw it into `folder`."""
    title, experiment, panels = FIGURES[number]
    trace, path = run(experiment), folder / f"figure-{number:02}.png"
    with figure(path, len(panels)) as all_axes:
        for axes, (name, *references) in zip(all_axes, panels, strict=True):
            style = "steps-post" if name == "actuator.command" else "default"
            axes.plot(trace["time"], trace[name], drawstyle=style)
            for reference in references:
                axes.plot(
                    trace["time"], trace[reference], "--", label=_LABELS[reference], drawstyle="steps-post"
                )
                axes.legend()
            axes.set(title=_LABELS[name], xlabel="Time, h")
        all_axes[0].figure.suptitle(f"After Dochain & Bastin (1984), figure {number}\n{title}")
    return path
