"""Replaying one run under trial constants, and its errors at the lab samples."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dilutio.core.arrays import Array
from dilutio.core.errors import Fault, InputError
from dilutio.engine import Engine
from dilutio.studies.calibrate.runs import PastRun
from dilutio.studies.plots import Trace
from dilutio.studies.replay.playback import Playback
from dilutio.studies.replay.scores import Feed
from dilutio.tables import Notes
from dilutio.tables.recording import Recording


class Setup(NamedTuple):
    """What all trials share."""

    text: str
    source: str
    #: Those that were set for all runs.
    constants: Mapping[str, float]
    #: The names of the constants that vary, and of the signals that are compared with the lab.
    fitted: Sequence[str]
    estimates: Sequence[str]
    delay: float
    feed: Feed


class Trials:
    """A run's errors as a function of the fitted constants. The samples that count are fixed at the start."""

    def __init__(self, setup: Setup, run: PastRun, start: Sequence[float]) -> None:
        self.name, self._setup, self._run = run.name, setup, run
        self._read: tuple[object, Recording] | None = None
        self.notes = Notes()
        try:
            self.first = self.play(start, notes=self.notes)
        except InputError as error:
            raise InputError(*(Fault(f"Run {run.name}", str(fault)) for fault in error.faults)) from None
        compared = [(name, c) for name in setup.estimates for c in self.first.scorer.comparisons[name]]
        self._counted = np.array([c.estimate is not None for _, c in compared], dtype=bool)
        for name in setup.estimates:
            if not any(c.estimate is not None for c in self.first.scorer.comparisons[name]):
                self.notes.remark(f"Run {run.name}", f"has no lab sample to compare {name} with.")
        if not self._counted.any():
            message = "has no lab sample at which there is an estimate. See what dilutio replay makes of it."
            raise InputError.at(f"Run {run.name}", message)
        #: For each error, the estimate that it belongs to, and the lab value.
        self.estimate = np.array([name for name, _ in compared])[self._counted]
        self.measured = np.array([c.point.value for _, c in compared])[self._counted]
        self._errors = {tuple(start): self._errors_of(self.first)}

    @property
    def reading_notes(self) -> Notes:
        """What the readers of the run's files had to say."""
        return self._read[1].notes if self._read else Notes()

    def play(
        self, values: Sequence[float], trace: Trace | None = None, notes: Notes | None = None
    ) -> Playback:
        """Replay the run; without a trace or notes to take, only up to its last sample."""
        setup = self._setup
        constants = {**setup.constants, **self._run.constants, **dict(zip(setup.fitted, values, strict=True))}
        engine = Engine(setup.text, constants=constants, source=setup.source)
        columns = [declared.column for declared in (*engine.file.tags.values(), *engine.file.lab.values())]
        if self._read is None or self._read[0] != columns:  # a column's scale may be a constant
            self._read = columns, self._run.read(engine.plan)
        playback = Playback(engine, self._read[1], setup.delay, setup.feed, notes or Notes())
        for cycle in playback:
            if trace:
                trace.add(cycle.time, cycle.values)
            elif playback.scorer.done and not notes:
                break
        return playback

    def errors(self, values: Sequence[float]) -> Array:
        """Estimate less lab value; NaN where these constants give no estimate, or do not suit the file."""
        if (key := tuple(values)) not in self._errors:
            try:
                self._errors[key] = self._errors_of(self.play(values))
            except InputError:
                self._errors[key] = np.full(len(self.measured), np.nan)
        return self._errors[key]

    def _errors_of(self, playback: Playback) -> Array:
        compared = [c for name in self._setup.estimates for c in playback.scorer.comparisons[name]]
        if len(compared) != len(self._counted):
            raise InputError("The constants change which lab samples there are.")
        errors = [np.nan if c.estimate is None else c.estimate - c.point.value for c in compared]
        return np.compress(self._counted, errors)
