"""`dilutio demo` as a user starts it."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import httpx
import psutil

from tests.support.service import is_alive
from tests.support.waiting import wait_for

DEADLINE = 180
REACTOR = "/api/v1/reactors/digester"


def user_environment(**more):
    """This environment, without what would tell dilutio or Python about the checkout."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("DILUTIO_", "PYTHONPATH"))}
    return inherited | more


def client(url, token):
    return httpx.Client(
        base_url=url, headers={"Authorization": f"Bearer {token}"}, timeout=60, trust_env=False
    )


def reach_setpoint(http, setpoint):
    """Sends the digester a setpoint, and waits until its substrate is there."""
    wait_for(lambda: http.get("/readyz").is_success, "the plant", DEADLINE)
    assert http.get(REACTOR).json()["mode"] == "auto"
    assert http.put(f"{REACTOR}/setpoint", json={"value": setpoint}).status_code == 200

    def reached():
        return abs(http.get(f"{REACTOR}/latest").json()["signals"]["S"]["value"] / setpoint - 1) < 0.03

    wait_for(reached, f"S = {setpoint}", DEADLINE, interval=0.2)


class DemoProcess:
    """Runs in `folder`, which also takes its temporary files. `program` is the `dilutio` to run."""

    def __init__(self, folder, *flags, program=None, **variables):
        self.temporary = folder / "tmp"
        self.temporary.mkdir(exist_ok=True)
        self._log = folder / "demo.txt"
        command = [*([program] if program else [sys.executable, "-m", "dilutio"]), "demo", "--port=0", *flags]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                command,
                cwd=folder,
                env=user_environment(TMPDIR=str(self.temporary), **variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.family = []
        self.http = None

    def __enter__(self):
        try:
            self.url, self.token = self.wait_for_output(r"(http://\S+)/#token=(\S+)").groups()
        except BaseException:
            self.__exit__()
            raise
        self.family = psutil.Process(self.process.pid).children(recursive=True)
        self.http = client(self.url, self.token)
        return self

    def __exit__(self, *_):
        if self.http:
            self.http.close()
        self.process.kill()
        self.process.wait(DEADLINE)
        for process in self.family:
            with suppress(psutil.NoSuchProcess):
                process.kill()

    @property
    def output(self):
        return self._log.read_text(encoding="utf-8")

    def wait_for_output(self, pattern):
        def found():
            assert self.process.poll() is None, self.output
            return re.search(pattern, self.output)

        return wait_for(found, pattern, DEADLINE)

    def await_exit(self):
        """The exit status. Fails if a process outlives the command."""
        status = self.process.wait(DEADLINE)
        wait_for(lambda: not any(map(is_alive, self.family)), "the demo's processes to end")
        return status
