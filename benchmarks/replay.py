"""`dilutio replay` on 100,000 and a million rows of an instrument's export: memory, and growth of the time."""

import json
import math
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil

from benchmarks.harness import Figure

REACTOR = Path(__file__).parents[1] / "examples" / "chemostat.toml"
START = datetime(2025, 1, 13, tzinfo=UTC)


def save_export(path, rows):
    """A reading a second, with day-first dates, decimal commas, a row of units and columns that are not read."""
    with path.open("w", encoding="cp1252") as file:
        file.write("Time;S;Y;S_in;D;pH;Temperature\n;(mg/L);(L/L/h);(g/L);(1/h);(pH);(°C)\n")
        for row in range(rows):
            wave = 1 + 0.05 * math.sin(row / 500)
            values = ";".join(f"{usual * wave:.5f}" for usual in (130, 0.5, 2, 0.1, 7, 35))
            file.write(f"{START + timedelta(seconds=row):%d.%m.%Y %H:%M:%S};{values.replace('.', ',')}\n")


def replay(folder, rows):
    """The command's processor seconds, and its peak memory in MB."""
    save_export(folder / "run.csv", rows)
    (folder / "reactor.toml").write_text(REACTOR.read_text().replace('period = "6 min"', 'period = "1 s"'))
    command = [
        sys.executable,
        "-m",
        "dilutio",
        "replay",
        "reactor.toml",
        "run.csv",
        "--out",
        "out.csv",
        "--json",
    ]
    seconds = peak = 0.0
    with psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while True:
            try:
                peak = max(peak, process.memory_info().rss / 1e6)
                seconds = sum(process.cpu_times()[:2])
            except psutil.Error:
                break
            if process.poll() is not None:
                break
            time.sleep(0.01)
        assert json.load(process.stdout)["cycles"] == rows
    return seconds, peak


def measure(quick):
    rows = 3_000 if quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        short, _ = replay(Path(folder), rows)
        long, peak = replay(Path(folder), 10 * rows)
    yield Figure(f"replay of {10 * rows:,} rows, a cycle each", long, "s")
    yield Figure("its peak memory", peak, "MB", at_most=500)
    yield Figure(f"its time over that of {rows:,} rows", long / short, "times", at_most=10)
