"""`dilutio run` as a user starts it, for tests that need the real processes.

with PlantProcess(tmp_path) as plant, ServiceProcess(tmp_path, EXAMPLES / "chemostat.toml",
                                                     endpoint=plant.endpoint) as service:
    service.put("setpoint", value=0.2)
    service.wait_for(lambda: service.value("S") > 0.19)
    service.kill()
    service.start()          # on the same port and database
"""

import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from tests.support.waiting import wait_for

DEADLINE = 120
TOKEN = "an-operator-token-for-the-tests"


class ServiceProcess:
    """`folder` stands for a machine: it holds the database, the logs and the locks.

    `endpoint` replaces that of the files, and `env` adds variables. Other keywords are flags of `dilutio run`:
    `database=url`, `set=["X0=2"]`, `tls_key=path`. With `token=None` the service makes its own.
    """

    def __init__(self, folder, *files, endpoint=None, token=TOKEN, env=None, verify=True, **flags):
        self.folder = Path(folder) / "service-process"
        (self.folder / "tmp").mkdir(parents=True, exist_ok=True)
        self.files, self.token, self.verify = files, token, verify
        self.flags = {"port": 0, "database": self.folder / "dilutio.db", "opcua_endpoint": endpoint} | flags
        self.env = {
            "DILUTIO_OPERATOR_TOKEN": token or "",
            "TMPDIR": str(self.folder / "tmp"),
            "NO_PROXY": "*",
        }
        self.env |= {"XDG_STATE_HOME": str(self.folder / "state")} | (env or {})
        self.process = self.url = self.http = self._name = None
        self._family = []
        self._starts = len(list(self.folder.glob("stdout-*")))

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    @property
    def database(self):
        return str(self.flags["database"])

    # The processes

    def start(self, **flags):
        """Starts, or starts again on the same port, and returns once the API answers."""
        self.launch(**flags)
        return self.await_api()

    def launch(self, **flags):
        """Starts without waiting. Follow it with `await_api` or `await_exit`."""
        self.flags |= flags
        command = [sys.executable, "-m", "dilutio", "run", *map(str, self.files)]
        for flag, value in self.flags.items():
            values = value if isinstance(value, list) else [value]
            command += [f"--{flag.replace('_', '-')}={each}" for each in values if each is not None]
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("DILUTIO_")}
        self._starts += 1
        self._out, self._err = (self.folder / f"{name}-{self._starts}.txt" for name in ("stdout", "stderr"))
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=inherited | self.env,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )
        return self

    def await_api(self):
        try:
            found = self.wait_for(lambda: re.search(r"running at (\S+:(\d+))", self.output))
        except BaseException:
            self.kill()
            raise
        self.url, self.flags["port"] = found[1], int(found[2])
        if made := re.search(r"Operator token: (\S+)", self.output):
            self.token = made[1]
        headers = {"Authorization": f"Bearer {self.token}"}
        #: An httpx client with the operator's token.
        self.http = httpx.Client(
            base_url=self.url, headers=headers, timeout=DEADLINE, verify=self.verify, trust_env=False
        )
        self._note_family()
        return self

    def await_exit(self):
        """The command's exit status. Fails if one of its processes outlives it."""
        try:
            status = self.process.wait(DEADLINE)
            wait_for(lambda: not any(map(is_alive, self._family)), "the service's processes to end")
        finally:
            self.kill()
        return status

    def stop(self):
        """Sends SIGTERM, and returns the exit status."""
        self._note_family()
        self.process.terminate()
        return self.await_exit()

    def kill_command(self):
        """kill -9 of `dilutio run` alone. Fails unless its children then end by themselves."""
        self._note_family()
        self.process.kill()
        self.await_exit()

    def kill(self):
        """kill -9 of every process at once."""
        if self.process is None:
            return
        self._note_family()
        for process in self._family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.kill()
        self.process.wait(DEADLINE)
        wait_for(lambda: not any(map(is_alive, self._family)), "the service's processes to end")
        if self.http:
            self.http.close()
        self.process, self.http, self._family = None, None, []

    def _note_family(self):
        if self.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                self._family += psutil.Process(self.process.pid).children(recursive=True)

    def _children(self):
        children = psutil.Process(self.process.pid).children()
        spawned = [
            child for child in children if is_alive(child) and "spawn_main" in " ".join(child.cmdline())
        ]
        return sorted(spawned, key=lambda child: (child.create_time(), child.pid))

    @property
    def control_process(self):
        """A `psutil.Process`."""
        return self._children()[0]

    @property
    def api_process(self):
        return self._children()[1]

    @property
    def output(self):
        """The standard output of the last start."""
        return self._out.read_text(encoding="utf-8")

    @property
    def log(self):
        """Its standard error."""
        return self._err.read_text(encoding="utf-8")

    def wait_for(self, condition, what="the condition", timeout=DEADLINE):
        """The first true result of `condition()`. Fails at once if the service has exited."""
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            assert self.process.poll() is None, (
                f"The service exited with {self.process.returncode}:\n{self.log}"
            )
            assert time.monotonic() < deadline, f"Waited {timeout} s for {what}:\n{self.log[-4000:]}"
            time.sleep(0.1)
        return result

    # Its first reactor, or the one that is named

    def path(self, route="", reactor=None):
        self._name = self._name or reactor or self.http.get("/api/v1/reactors").json()[0]["name"]
        return f"/api/v1/reactors/{reactor or self._name}/{route}".rstrip("/")

    def get(self, route="", reactor=None, **query):
        """The JSON of a route under the reactor, which must answer 200."""
        return _json(self.http.get(self.path(route, reactor), params=query))

    def put(self, route, reactor=None, **body):
        return _json(self.http.put(self.path(route, reactor), json=body))

    def post(self, route, reactor=None, **body):
        return _json(self.http.post(self.path(route, reactor), json=body))

    def value(self, signal, reactor=None):
        """A signal's latest value; NaN, which fails every comparison, while it has none."""
        value = self.get("latest", reactor)["signals"][signal]["value"]
        return float("nan") if value is None else value

    def await_cycles(self, count=1, reactor=None):
        """Waits for that many more cycles, and returns the number of the last."""
        goal = self.get("latest", reactor)["cycle"] + count
        return self.wait_for(
            lambda: (n := self.get("latest", reactor)["cycle"]) >= goal and n, f"cycle {goal}"
        )

    def await_mode(self, mode, reactor=None):
        """Waits for a mode, and returns the reactor."""
        return self.wait_for(
            lambda: (now := self.get("", reactor))["mode"] == mode and now, f"the mode {mode}"
        )

    def metrics(self):
        """Each sample of /metrics, by its name with its labels."""
        lines = self.http.get("/metrics").text.splitlines()
        return {
            line.rpartition(" ")[0]: float(line.rpartition(" ")[2]) for line in lines if line[:1].isalpha()
        }


def _json(answer):
    assert answer.is_success, f"{answer.request.method} {answer.url.path}: {answer.status_code} {answer.text}"
    return answer.json()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
