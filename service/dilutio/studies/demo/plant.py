"""The demo's plant process."""

import json
import subprocess
import sys
import threading
from collections import deque
from pathlib import Path
from typing import IO, Any, Self

from dilutio.core.errors import InputError, JobError
from plant_sim import PlantFileError
from plant_sim.plantfile import load

#: The pace, in cycles a second: slow enough to watch, and fast enough that a batch ends within `_RUN_SECONDS`.
_SLOWEST, _FASTEST = 2, 20
_RUN_SECONDS = 600
_START_SECONDS = 180


class PlantProcess:
    """`dilutio-plant` on a free port. It ends when its standard input does, so it cannot outlive the demo."""

    def __init__(self, file: Path, *, speed: float | None, state: Path | None, data: Path | None) -> None:
        try:
            settings = load(file)
        except PlantFileError as error:
            raise InputError(*error.faults) from None
        step, duration = settings.plant.step, settings.plant.duration or 24.0
        pace = min(max(duration / step / _RUN_SECONDS, _SLOWEST), _FASTEST)
        self.speed = speed or pace * step * 3600
        #: Lab results, additions and scripted commands, as the plant makes them known.
        self.notices: deque[dict[str, Any]] = deque()
        self.finished = False
        self.endpoint = ""
        flags = {
            "port": 0,
            "record": "-",
            "speed": self.speed,
            # The page has a trend to show at once.
            "head-start": f"{max(min(100 * step, duration / 6), 1.0):f} h",
            # The plant waits for the service, however slowly that starts.
            "ack-timeout": "5 min",
            # Only a batch has to end.
            "duration": "36500 d" if settings.vessel.dilution else None,
            "state": state,
            "data": data,
        }
        self._command = [sys.executable, "-P", "-m", "plant_sim", str(file), "--until-stdin-closes"]
        self._command += [f"--{flag}={value}" for flag, value in flags.items() if value is not None]
        self._started = threading.Event()

    def __enter__(self) -> Self:
        pipe = subprocess.PIPE
        # In a session of its own it misses Ctrl+C, and stays until the service has stopped.
        self._process = subprocess.Popen(
            self._command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
        self._reader = threading.Thread(target=self._read, args=[self._process.stdout], daemon=True)
        self._reader.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()
            self._reader.join()

    def wait_until_serving(self) -> None:
        """Returns once `endpoint` is known."""
        if not self._started.wait(_START_SECONDS):
            raise JobError(f"The simulated plant did not start within {_START_SECONDS} s.")
        self.check()

    def check(self) -> None:
        """Raises with the plant's own message if it has ended."""
        if self._reader.is_alive() and self.endpoint:
            return
        assert self._process.stderr is not None
        lines = self._process.stderr.read().decode(errors="replace").splitlines()
        message = "\n".join(lines[bool(self.endpoint) :])  # after the line that gave its address
        if self._process.wait() == 2:
            raise InputError(message)
        raise JobError(f"The simulated plant has stopped. {message}".strip())

    def _read(self, record: IO[bytes]) -> None:
        for line in record:
            entry = json.loads(line)
            if entry["kind"] == "listening":
                self.endpoint = f"opc.tcp://127.0.0.1:{entry['port']}"
                self._started.set()
            elif entry["kind"] == "finished":
                self.finished = True
            elif "time_h" in entry:
                self.notices.append(entry)
        self._started.set()
