"""The calibration as a whole, with its error on runs that were left out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from dilutio.core.arrays import Array
from dilutio.core.errors import Fault, InputError, JobError, did_you_mean, quoted
from dilutio.engine import Engine
from dilutio.studies import plots
from dilutio.studies.calibrate.runs import Run, StoredRuns, past_runs, read_runs
from dilutio.studies.calibrate.search import Found, Unknown, search
from dilutio.studies.calibrate.trials import Setup, Trials
from dilutio.studies.replay.scores import Feed, estimates_of, rms
from dilutio.studies.replay.study import Progress, check_lab_options, sampled
from dilutio.studies.rewrite import write_values

MAX_CONSTANTS = 20
#: More runs than this are left out in so many groups, so that the time grows only with their number.
MAX_FOLDS = 5


class Constant(NamedTuple):
    """A fitted constant."""

    name: str
    start: float
    value: float
    #: Its least and greatest value when runs were left out; None with one run.
    low: float | None
    high: float | None


class RunError(NamedTuple):
    """The RMSEs of an estimate in one run."""

    run: str
    estimate: str
    unit: str
    samples: int
    #: With the constants at the start, with those fitted to all runs, and with those fitted without this one.
    before: float
    fitted: float
    left_out: float | None
    #: That of holding the last lab value.
    hold: float | None


@dataclass
class Calibration:
    """What a calibration found."""

    constants: dict[str, Constant]
    errors: list[RunError]
    notes: list[Fault]

    @property
    def means(self) -> dict[str, RunError]:
        """For each estimate, the means of the runs' RMSEs."""
        means = {}
        for name in dict.fromkeys(error.estimate for error in self.errors):
            own = [error for error in self.errors if error.estimate == name]
            left_out, hold = (
                [v for e in own if (v := getattr(e, key)) is not None] for key in ("left_out", "hold")
            )
            means[name] = RunError(
                *("mean", name, own[0].unit, sum(error.samples for error in own)),
                before=fmean(error.before for error in own),
                fitted=fmean(error.fitted for error in own),
                left_out=fmean(left_out) if left_out else None,
                hold=fmean(hold) if hold else None,
            )
        return means

    def as_json(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it."""
        return {
            "constants": {name: constant._asdict() for name, constant in self.constants.items()},
            "runs": [error._asdict() for error in self.errors],
            "means": {name: mean._asdict() for name, mean in self.means.items()},
            "notes": list(map(str, self.notes)),
        }


def calibrate(
    file: str | PathLike[str],
    runs: str | PathLike[str] | Sequence[Run] | StoredRuns,
    fit: Iterable[str] | Mapping[str, tuple[float, float] | None],
    *,
    estimates: Sequence[str] = (),
    feed: Feed = "none",
    lab_delay: str | None = None,
    constants: Mapping[str, float] | None = None,
    plot: str | PathLike[str] | None = None,
    write: bool = False,
    progress: Progress | None = None,
) -> Calibration:
    """Fit the constants named in `fit`, within their bounds if it gives any; else each keeps its sign.

    The arguments are the options of `dilutio calibrate`. `progress` is given the numbers of the searches
    done and in all. Bad input raises `InputError`, and a search that does not settle `JobError`.
    """
    path, delay = Path(file), check_lab_options(lab_delay, feed)
    engine = Engine.from_file(path, constants=constants)
    unknowns = _unknowns(
        engine, fit if isinstance(fit, Mapping) else dict.fromkeys([fit] if isinstance(fit, str) else fit)
    )
    names, start = [unknown.name for unknown in unknowns], [unknown.start for unknown in unknowns]
    setup = Setup(
        engine.plan.text, str(path), constants or {}, names, _estimates(engine, estimates), delay, feed
    )
    listed = read_runs(Path(runs)) if isinstance(runs, str | PathLike) else runs
    inputs = [path, *(() if isinstance(listed, StoredRuns) else (p for run in listed for p in run.paths))]
    if plot:
        plots.check_image(Path(plot), inputs)
    past = past_runs(engine.plan, listed)
    trials = [Trials(setup, run, start) for run in past]
    whole, without = _fit(unknowns, trials, progress)
    notes = [note for own in trials for note in (*own.reading_notes, *own.notes)]
    notes += [Fault("", doubt) for doubt in whole.doubts]
    notes += [
        Fault(f"Run {run.name}", f"has its own {name}, which the fitted value replaces.")
        for run in past
        for name in names
        if name in run.constants
    ]
    if not without:
        notes.append(Fault("", "With one run none can be left out, so its error flatters the constants."))
    if any(score.seen for own in trials for score in own.first.scorer.scores()):
        notes.append(
            Fault("--feed", "gives the estimators the samples that score them. Use alternate, or a delay.")
        )
    spreads = [[values[at] for values in without.values()] for at in range(len(names))]
    result = Calibration(
        {
            name: Constant(name, first, value, min(spread, default=None), max(spread, default=None))
            for name, first, value, spread in zip(names, start, whole.values, spreads, strict=True)
        },
        [
            error
            for own in trials
            for error in _errors(own, setup, start, whole.values, without.get(own.name))
        ],
        notes,
    )
    if plot:
        _draw(Path(plot), engine, setup, trials, start, whole.values, without)
    if write:
        write_values(
            path, {f"constants.{name}": value for name, value in zip(names, whole.values, strict=True)}
        )
    return result


def _unknowns(engine: Engine, fit: Mapping[str, tuple[float, float] | None]) -> list[Unknown]:
    known, unknowns = engine.file.constants, []
    if not 0 < len(fit) <= MAX_CONSTANTS:
        raise InputError.at(
            "--fit", f"must name from 1 to {MAX_CONSTANTS} of the [constants]: {', '.join(known)}."
        )
    for name, bounds in fit.items():
        if name not in known:
            raise InputError.at(
                "--fit", f"{quoted(name)} is none of the [constants].{did_you_mean(name, known)}"
            )
        start = known[name]
        low, high = bounds or (0.0 if start > 0 else -math.inf, 0.0 if start < 0 else math.inf)
        if not (low <= start <= high and low < high):
            message = (
                f"{name} starts at {start:g}, outside [{low:g}, {high:g}]. Change its bounds, or use --set."
            )
            raise InputError.at("--fit", message)
        unknowns.append(Unknown(name, start, low, high))
    return unknowns


def _estimates(engine: Engine, chosen: Sequence[str]) -> list[str]:
    """By default the last estimate of each lab value, which has all that the others know."""
    possible = estimates_of(engine.signals, engine.file.lab)
    if not possible:
        raise InputError.at(
            engine.plan.source, "estimates no lab value. Add a [lab.NAME] for what it estimates."
        )
    for name in chosen:
        if name not in possible:
            raise InputError.at("--estimate", f"{quoted(name)} is none of {', '.join(possible)}.")
    return list(
        dict.fromkeys(chosen) or {signal.estimates: name for name, signal in possible.items()}.values()
    )


def _fit(
    unknowns: Sequence[Unknown], trials: Sequence[Trials], progress: Progress | None
) -> tuple[Found, dict[str, list[float]]]:
    """The fit to all runs, and for each run one without it. Each starts afresh, knowing nothing of the others."""
    count = min(len(trials), MAX_FOLDS) if len(trials) > 1 else 0
    folds = [trials[at::count] for at in range(count)]

    def fit_to(kept: Sequence[Trials], done: int) -> Found:
        weights = _weights(kept)
        if len(weights) <= len(unknowns):
            where = f"Run {', '.join(own.name for own in kept)}"
            raise InputError.at(
                where, f"{len(weights)} samples are too few to fit {len(unknowns)} constants to."
            )

        def errors(values: Sequence[float]) -> Array:
            if progress:
                progress(done, count + 1)
            return np.concatenate([own.errors(values) for own in kept], dtype=float) * weights

        return search(unknowns, errors)

    whole, without = fit_to(trials, 0), dict[str, list[float]]()
    for done, fold in enumerate(folds, start=1):
        try:
            values = fit_to([own for own in trials if own not in fold], done).values
        except InputError as error:
            raise InputError(
                f"Without {', '.join(own.name for own in fold)}, to find the left-out error:", *error.faults
            ) from None
        without |= {own.name: values for own in fold}
    return whole, without


def _weights(trials: Sequence[Trials]) -> Array:
    """Each estimate's errors count against the size of its lab values, so that no unit outweighs another."""
    estimate, measured = (
        np.concatenate([getattr(own, key) for own in trials]) for key in ("estimate", "measured")
    )
    weights = np.ones(len(measured))
    for name in set(estimate):
        weights[estimate == name] = 1 / (rms(measured[estimate == name].tolist()) or 1.0)
    return weights


def _errors(
    trials: Trials, setup: Setup, start: list[float], fitted: list[float], without: list[float] | None
) -> Iterable[RunError]:
    for score in trials.first.scorer.scores():
        if score.estimate in setup.estimates:
            own = trials.estimate == score.estimate
            before, after, left_out = (
                rms(trials.errors(v)[own].tolist()) for v in (start, fitted, without or fitted)
            )
            if math.isnan(left_out):
                message = (
                    f"Run {trials.name} has no {score.estimate} under the constants fitted to the other runs."
                )
                raise JobError(f"{message} Bound the constants, or check that run.")
            yield RunError(
                *(trials.name, score.estimate, score.unit, score.samples, before, after),
                left_out=left_out if without else None,
                hold=score.hold_rmse,
            )


def _draw(
    path: Path,
    engine: Engine,
    setup: Setup,
    trials: Sequence[Trials],
    start: list[float],
    fitted: list[float],
    without: Mapping[str, list[float]],
) -> None:
    shown = [(own, name) for own in trials for name in setup.estimates][: plots.MAX_PANELS]
    with plots.figure(path, len(shown)) as panels:
        for axes, (own, name) in zip(panels, shown, strict=True):
            signal = engine.signals[name]
            curves = (
                ("fitted", fitted, "-"),
                ("fitted without this run", without.get(own.name), "--"),
                ("before", start, ":"),
            )
            for label, values, style in curves:
                if values:
                    playback = own.play(values, trace := plots.Trace([name]))
                    axes.plot(trace.hours, trace[name], style, label=label)
            points = sampled(playback.points, playback.engine.time or 0.0)
            plots.draw_samples(axes, points.get(signal.estimates or "", ((), ())), engine.signals, signal)
            axes.set(title=f"{own.name}: {name}", xlabel="Time, h", ylabel=signal.unit)
            axes.legend(fontsize=8)
