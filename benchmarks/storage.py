"""Thirty days of 40 signals at 1 Hz: the bytes a value, and the time for a chart.

The cycles are made up, but go through the service's own recorder, queue, transactions and rollups, an hour
at a time. Every value is a noisy double, which is the worst case: whole numbers and NULL take less room.
PostgreSQL, if it is installed, gets as many days as DILUTIO_BENCHMARK_POSTGRES_DAYS says (default: 3).
"""

import os
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, best_seconds
from dilutio.core.signals import Quality
from dilutio.engine import journal
from dilutio.engine.cycle import Cycle
from dilutio.store import Store, Writer
from tests.support.postgres import Postgres

START = datetime(2026, 1, 1, 0, 0, 0, 123456, tzinfo=UTC)
TAGS = [f"tag{index}" for index in range(20)]
NAMES = TAGS + [f"derived{index}" for index in range(20)]
FILE = "\n".join(
    [
        '[reactor]\nname = "bench"\nperiod = "1 s"\n[tags]',
        *(f'{name} = {{ node = "nsu=urn:bench;s={name}" }}' for name in TAGS),
        "[signals]",
        *(f'derived{index} = "2 * tag{index}"' for index in range(20)),
    ]
)
#: The widest ranges that are read from cycles and from minutes are the slowest. They are 1,000 rows of the
#: next rollup, and are among these.
RANGES_H = (0.5, 2, 8, 16.6, 17, 24, 72, 166, 168, 336, 720)


def fill(database, folder, hours):
    """Record the cycles, and give the CPU seconds that it took."""
    began = time.process_time()
    random = np.random.default_rng(0)
    scales = 10 ** random.uniform(-2, 3, len(NAMES))
    entry = journal.load_entry(FILE, {}, None)
    engine = journal.load(entry)
    assert list(engine.signals) == NAMES
    with Writer(database, folder, queue_values=1_000_000) as writer:
        recorder = writer.open("bench")
        recorder.load(entry, engine, START)
        for hour in range(hours):
            seconds = hour * 3600 + np.arange(3600)
            drift = 1 + 0.3 * np.sin(seconds / 2e4)[:, None]
            table = scales * drift * random.normal(1, 0.01, (3600, len(NAMES)))
            for second, row in zip(seconds.tolist(), table.tolist(), strict=True):
                values, readings = dict(zip(NAMES, row, strict=True)), dict(zip(TAGS, row, strict=False))
                doubts, statuses = {}, {}
                if second % 10 == 0:  # a value that is held
                    doubts["tag1"] = Quality.UNCERTAIN
                    del readings["tag1"]
                if second % 100 == 0:  # a reading that is rejected
                    doubts["tag2"], statuses["tag2"], readings["tag2"] = Quality.UNCERTAIN, Quality.BAD, 1e9
                cycle = Cycle(
                    second + 1,
                    second / 3600,
                    "monitor",
                    values,
                    doubts,
                    None,
                    None,
                    (),
                    readings,
                    statuses,
                    True,
                )
                recorder.cycle(cycle, START + timedelta(seconds=second))
                if second % 600 == 599:
                    recorder.durable().result()
        writer.close(timeout=600)
    return time.process_time() - began


def charts(label, database, hours):
    """The slowest of ranges of every length, each at three places off the minute."""
    with Store(database) as store:
        assert store.history("bench", ["tag0"]).cycles == hours * 3600
        for count in (1, 4):
            slowest = 0.0
            for length in (min(length, hours) for length in RANGES_H):
                for place in (0.0, 0.37, 1.0):
                    start = START + timedelta(hours=place * (hours - length), seconds=7)
                    span = {"start": start, "end": start + timedelta(hours=length), "points": 2000}
                    names = NAMES[-count:]
                    slowest = max(slowest, best_seconds(lambda: store.history("bench", names, **span), 2))  # noqa: B023
            yield Figure(
                f"{label}: slowest 2,000-point chart of {count} signal(s)", 1e3 * slowest, "ms", at_most=300
            )


def figures(kind, database, folder, hours, size):
    label, cycles = f"{kind}, {hours / 24:.3g} days", hours * 3600
    empty = size()
    seconds = fill(database, folder, hours)
    per_value = (size() - empty) / (cycles * len(NAMES))
    yield Figure(f"{label}: a value, with quality, journal and rollups", per_value, "B", at_most=15)
    yield Figure(f"{label}: CPU to make up and store a cycle, in bulk", 1e6 * seconds / cycles, "µs")
    yield from charts(label, database, hours)


def measure(quick):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = folder / "bench.db"

        def file_size():
            return sum(file.stat().st_size for file in folder.glob("bench.db*"))

        yield from figures("SQLite", path, folder, 6 if quick else 720, file_size)
        if not Postgres.installed():
            return
        import psycopg

        with (
            Postgres(fsync=True) as cluster,
            psycopg.connect(url := cluster.new_database(), autocommit=True) as sql,
        ):

            def database_size():
                return sql.execute("SELECT pg_database_size(current_database())").fetchone()[0]

            hours = 6 if quick else round(24 * float(os.environ.get("DILUTIO_BENCHMARK_POSTGRES_DAYS", 3)))
            yield from figures("PostgreSQL", url, folder, hours, database_size)
