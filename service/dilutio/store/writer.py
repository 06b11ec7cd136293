"""The control process's way to the database, which never makes it wait."""

import math
import platform
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, Self

from dilutio.core.errors import InputError
from dilutio.store import entries, ownership, retention
from dilutio.store.backlog import Backlog
from dilutio.store.database import Database, UnavailableError
from dilutio.store.delivery import Delivery
from dilutio.store.recorder import Recorder
from dilutio.store.records import Batch, journal_tail
from dilutio.store.spill import Spill

#: Seconds that the database gets for a batch, before that goes to the spill as well.
_GRACE = 0.5
#: Seconds for which records may wait in the spill before that counts as an outage.
_HICCUP = 3.0
#: Seconds without an answer after which the database counts as failing.
_SILENCE = 10.0


class WriterState(NamedTuple):
    #: The records that are in memory only.
    depth: int
    #: The bytes that wait in the spill.
    spilled: int
    #: Whether the database is refusing records, and why. It never holds a password.
    failing: bool
    why: str | None
    #: Whether the spill is refusing them too, so that a crash or a full queue loses them.
    losing: bool
    #: The cycles that were dropped since the start.
    lost_cycles: int


class Writer:
    """Stores the records of a service's reactors: in one transaction a second, or else in the spill.

    One thread empties the queue on time. It leaves each transaction to another, so that a database which
    hangs holds up nothing.
    """

    def __init__(
        self,
        database: str | Path,
        folder: Path = Path(),
        *,
        address: str | None = None,
        keep_hours: float | None = None,
        spill_bytes: int = 1_000_000_000,
        queue_values: int = 200_000,
        interval: float = 1.0,
    ) -> None:
        """The spill lies beside a SQLite file, and in `folder` for PostgreSQL. Use the same at every start.

        `address` tells other services where this one's API is. `keep_hours` turns retention on.
        """
        if keep_hours is not None and not keep_hours >= retention.MIN_HOURS:
            raise InputError(f"History must be kept for at least {retention.MIN_HOURS} h.")
        self._database = Database(database)
        place = self._database.location
        self._error: str | None = None
        self._away_at = -math.inf
        try:
            try:
                self._database.prepare()  # before a spill is put beside a file that is not ours
            except UnavailableError as error:
                self._error, self._away_at = str(error), time.monotonic()
            name = f"dilutio-{sha256(place.shown.encode()).hexdigest()[:12]}"
            self._spill = Spill(Path(f"{place.path or folder / name}.spill"), spill_bytes)
        except BaseException:
            self._database.close()
            raise
        self._owner = ownership.Owner(self._spill.writer, platform.node(), address)
        self._delivery = Delivery(self._database, self._owner, self._spill.set_aside)
        self._retention = retention.Retention(self._database, keep_hours) if keep_hours else None
        self._backlog = Backlog(queue_values)
        self._interval = interval
        self._recorders: dict[str, Recorder] = {}
        #: Held while the database is being written to.
        self._delivering = threading.Lock()
        #: Places in the spill: that of our last batch, and the last that the database has.
        self._spilled = self._drained = 0
        self._outage_at: float | None = None
        self._job: Future[None] | None = None
        self._progress = self._pulse = time.monotonic()
        self._closing = False
        self._thread = threading.Thread(target=self._keep, name="store", daemon=True)
        self._thread.start()

    def open(self, reactor: str) -> Recorder:
        """Claim a reactor, deliver what the spill holds of it, and find what it resumes from. This waits.

        The caller holds the reactor's lock on this machine. Raises `InUseError` if a service elsewhere runs
        it, and `UnavailableError` if the database is away and the spill has no checkpoint of the reactor.
        """
        if reactor in self._recorders:
            raise ValueError(f"{reactor} is open already.")
        with self._delivering:
            # A database that has just failed is not waited for again, once for each reactor.
            away = self._error and time.monotonic() - self._away_at < _SILENCE
            try:
                recorder = (away and self._resume_from_spill(reactor)) or self._resume_from_database(reactor)
            except UnavailableError as error:
                self._error, self._away_at = str(error), time.monotonic()
                if not (spilled := self._resume_from_spill(reactor)):
                    raise UnavailableError(
                        f"{error} {reactor} cannot start without it, as this machine has no checkpoint to"
                        " resume from. Bring the database back, and start again."
                    ) from None
                recorder = spilled
            self._recorders = self._recorders | {reactor: recorder}
        return recorder

    def _resume_from_database(self, name: str) -> Recorder:
        place = 0
        while (page := self._spill.oldest([name], place))[0]:
            batch, place = page
            self._delivery.deliver(batch)
            self._spill.discard([name], place)
        with self._database.writing() as connection:
            row = ownership.claim(connection, name, self._owner)
            journal = entries.tail(connection, row)
        return Recorder(name, self._backlog, journal, row.serial, row.cycle, row.time)

    def _resume_from_spill(self, name: str) -> Recorder | None:
        if not (records := self._spill.since_last_state(name)):
            return None
        self._spilled, self._drained = max(self._spilled, self._spill.end(name)), 0
        stamp = next((record for record in reversed(records) if record.kind == "cycle"), records[0]).time
        return Recorder(
            name, self._backlog, journal_tail(records), records[-1].serial, records[-1].cycle, stamp
        )

    @property
    def state(self) -> WriterState:
        """How the writer is doing. It costs next to nothing."""
        why, stuck = self._error, self._backlog.stuck
        if not why and self._busy() and time.monotonic() - self._progress > _SILENCE:
            why = f"The database {self._database.location.shown} does not answer."
        why = " ".join(filter(None, (why, stuck))) or None
        lost = sum(recorder.lost_cycles for recorder in self._recorders.values())
        return WriterState(self._backlog.depth, self._spill.size, bool(why), why, bool(stuck), lost)

    def close(self, timeout: float = 5.0) -> None:
        """Put what is queued on disk, and give up the reactors. What stays in the spill waits for the next start."""
        if self._closing:
            return
        deadline = time.monotonic() + timeout
        self._closing = True
        self._backlog.urgent.set()
        self._thread.join()
        self._backlog.close(UnavailableError("The store is closed."))
        for work in (self._drain, self._release):
            if self._job:
                wait([self._job], max(0, deadline - time.monotonic()))
            if not self._busy() and not self._error:
                self._start(work)
        if self._job:
            wait([self._job], max(0, deadline - time.monotonic()))
        self._spill.close()
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _keep(self) -> None:
        due = time.monotonic()
        while not self._closing:
            due = min(due, time.monotonic()) + self._interval
            self._backlog.urgent.wait(due - time.monotonic())
            self._backlog.urgent.clear()
            self._turn()
        self._turn()

    def _turn(self) -> None:
        """Put the queue on disk. The database may have it directly only if nothing older is in the spill."""
        taken = self._backlog.take()
        behind = self._spilled > self._drained
        needed = taken.batch or self._error or self._pulse_due()
        stored = (
            needed and not behind and not self._busy() and self._succeeds(lambda: self._deliver(taken.batch))
        )
        if taken.batch and not stored:
            try:
                self._spilled = max(self._spill.append(taken.batch), self._spilled)
            except Exception as error:
                why = (
                    error
                    if isinstance(error, UnavailableError)
                    else UnavailableError(f"Cannot spill: {error!r}.")
                )
                self._backlog.give_back(taken, why)
            else:
                self._ask_for_checkpoints(behind)
                self._backlog.settle(taken)
        else:
            self._backlog.settle(taken)
        if self._busy() or self._closing:
            return
        if self._spilled > self._drained:
            self._start(self._drain)
        elif stored and self._retention and self._retention.due():
            self._start(self._trim)

    def _ask_for_checkpoints(self, behind: bool) -> None:
        """Once in an outage, so that a restart can resume from the spill alone. A slow moment is no outage."""
        if not behind:
            self._outage_at = time.monotonic() + _HICCUP
        if self._outage_at is not None and (self._error or time.monotonic() > self._outage_at):
            self._outage_at = None
            self._backlog.epoch += 1

    def _pulse_due(self) -> bool:
        return time.monotonic() - self._pulse >= ownership.PULSE - self._interval

    def _busy(self) -> bool:
        return self._job is not None and not self._job.done()

    def _succeeds(self, work: Callable[[], None]) -> bool:
        job = self._start(work)
        return bool(wait([job], _GRACE).done) and not job.exception()

    def _start(self, work: Callable[[], None]) -> Future[None]:
        job: Future[None] = Future()

        def run() -> None:
            try:
                with self._delivering:
                    work()
            except Exception as error:
                known = isinstance(error, UnavailableError | InputError)
                self._error = (
                    str(error) if known else self._database.location.scrub(f"Cannot store: {error!r}.")
                )
                job.set_exception(error)
            else:
                job.set_result(None)

        self._job, self._progress = job, time.monotonic()
        # A daemon, and no pool: a thread that hangs in the driver must not keep the process alive.
        try:
            threading.Thread(target=run, name="store-delivery", daemon=True).start()
        except RuntimeError as error:
            self._error = f"Cannot store: {error}."
            job.set_exception(error)
        return job

    def _deliver(self, batch: Batch, stopped: Collection[str] = ()) -> None:
        began = time.monotonic()
        if pulse := bool(stopped) or self._pulse_due():
            batch = {name: [] for name in self._recorders} | batch
        for name, why in self._delivery.deliver(batch, stopped).items():
            self._recorders[name].displaced = why
        self._error, self._progress = None, time.monotonic()
        if pulse:
            self._pulse = began

    def _drain(self) -> None:
        if self._error:
            with self._database.writing():
                pass  # no page is unpacked for a database that is still away
        names = list(self._recorders)
        while (end := self._spilled) > self._drained:
            batch, place = self._spill.oldest(names, self._drained)
            self._deliver(batch)
            self._drained = place if batch else end
            with suppress(UnavailableError):  # it is skipped when it comes again
                self._spill.discard(names, place)

    def _trim(self) -> None:
        assert self._retention
        self._retention.trim([name for name, recorder in self._recorders.items() if not recorder.displaced])

    def _release(self) -> None:
        self._deliver({}, stopped=list(self._recorders))
