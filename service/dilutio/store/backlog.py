"""The queue in memory between the control loop and the writer's thread."""

import threading
from concurrent.futures import Future
from typing import NamedTuple

from dilutio.store.records import Batch, Record


class Taken(NamedTuple):
    batch: Batch
    weight: int
    waiters: list[Future[None]]


class Backlog:
    """Records that are not on disk yet. Each has a weight: about the number of values that it holds."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        #: The weight and the number of the records, including those that are taken but not yet settled.
        self.weight = 0
        self.depth = 0
        #: Set when the writer should not wait for its next turn.
        self.urgent = threading.Event()
        #: Rises when the spill needs a checkpoint of each reactor.
        self.epoch = 0
        #: Why records cannot be put on disk, if they cannot.
        self.stuck: str | None = None
        #: What is put while this is held reaches the disk together.
        self.lock = threading.RLock()
        self._batch: Batch = {}
        self._waiters: list[Future[None]] = []
        self._closed: Exception | None = None

    def put(self, reactor: str, record: Record, weight: int) -> None:
        with self.lock:
            self._batch.setdefault(reactor, []).append(record)
            self.weight += weight
            self.depth += 1
        if self.weight > self.limit // 4 and not self.stuck:
            self.urgent.set()

    def barrier(self) -> Future[None]:
        """A future for when all that has been put is on disk."""
        future: Future[None] = Future()
        future.set_running_or_notify_cancel()  # so that a waiter who gives up cannot cancel it under us
        with self.lock:
            if self._closed:
                future.set_exception(self._closed)
            else:
                self._waiters.append(future)
        self.urgent.set()
        return future

    def take(self) -> Taken:
        """Everything. It must be settled or given back before the next is taken."""
        with self.lock:
            taken = Taken(self._batch, self.weight, self._waiters)
            self._batch, self._waiters = {}, []
        return taken

    def settle(self, taken: Taken) -> None:
        with self.lock:
            self.weight -= taken.weight
            self.depth -= sum(map(len, taken.batch.values()))
            self.stuck = None
        for waiter in taken.waiters:
            waiter.set_result(None)

    def give_back(self, taken: Taken, error: Exception) -> None:
        with self.lock:
            names = taken.batch.keys() | self._batch.keys()
            self._batch = {name: taken.batch.get(name, []) + self._batch.get(name, []) for name in names}
            self.stuck = str(error)
        for waiter in taken.waiters:
            waiter.set_exception(error)

    def close(self, error: Exception) -> None:
        """Nothing more will be taken, so nobody may be left waiting."""
        with self.lock:
            self._closed, waiters, self._waiters = error, self._waiters, []
        for waiter in waiters:
            waiter.set_exception(error)
