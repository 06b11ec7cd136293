"""The image and the compose file, as far as they can be tried without a Docker engine.

The image's own install, start and health commands run here, with its paths and ports moved to free ones.
"""

import json
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.demo import DEADLINE, REACTOR, client, reach_setpoint, user_environment
from tests.support.needs import ROOT, require
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.slow
TOKEN = "an-operator-token-for-the-container"


def instructions(keyword):
    """The arguments of each instruction of one kind in the Dockerfile."""
    text = (ROOT / "Dockerfile").read_text(encoding="utf-8").replace("\\\n", " ")
    return re.findall(rf"^{keyword} +(.*)", text, re.MULTILINE)


def compose_services(*flags, **variables):
    """The services as Docker Compose understands them. It fails for a file that is not valid."""
    program = require(shutil.which("docker-compose"), "docker-compose on PATH")
    command = [program, "--env-file", "/dev/null", *flags, "config", "--format", "json"]
    result = subprocess.run(
        command, cwd=ROOT, env=user_environment(**variables), capture_output=True, text=True, check=False
    )
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)["services"]


def test_the_compose_file_is_valid_and_publishes_only_on_loopback():
    assert compose_services().keys() == {"service", "plant"}
    services = compose_services("--profile", "postgres", PGPASSWORD="secret")
    assert services.keys() == {"service", "plant", "postgres"}
    assert all(each["init"] and each["restart"] == "unless-stopped" for each in services.values())
    assert [port["host_ip"] for each in services.values() for port in each.get("ports", [])] == ["127.0.0.1"]
    assert services["service"]["environment"]["PGPASSWORD"] == "secret"
    assert services["postgres"]["environment"]["POSTGRES_PASSWORD"] == "secret"


def test_the_image_runs_as_the_user_that_owns_its_data():
    (user,) = instructions("USER")
    assert int(user) > 0
    assert f"useradd --uid {user} " in instructions("RUN")[-1]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """A folder that stands for the image's root, after the build stage has run on the build context."""
    root = tmp_path_factory.mktemp("image")
    (root / "source").mkdir()
    for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(encoding="utf-8"), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, root / "source" / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, root / "source")
    build = re.sub(r"/opt/dilutio|/source", rf"{root}\g<0>", instructions("RUN")[0])
    environment = user_environment()
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    subprocess.run(["sh", "-c", build], cwd=root, env=environment, check=True, timeout=1800)
    shutil.rmtree(root / "source")
    return root


def test_the_image_holds_bytecode(image):
    for package in ("dilutio", "plant_sim", "asyncua"):
        assert list(image.glob(f"opt/dilutio/lib/*/site-packages/{package}/__pycache__/__init__.*.pyc"))


class Container:
    """A service of the compose file as a plain process. `moved` maps its addresses to those of the test."""

    def __init__(self, image, folder, service, moved):
        (folder / "data").mkdir(parents=True)
        binds = {each["target"]: each["source"] for each in service["volumes"] if each["type"] == "bind"}
        moved = moved | binds | {"/data": folder / "data", "/opt/dilutio": image / "opt/dilutio"}
        pattern = "|".join(map(re.escape, moved))

        def here(text):
            return re.sub(pattern, lambda found: str(moved[found[0]]), text)

        variables = dict(pair.split("=") for pair in instructions("ENV")[0].split())
        variables |= {key: value for key, value in service.get("environment", {}).items() if value}
        environment = user_environment(**{key: here(value) for key, value in variables.items()})
        environment["PATH"] = environment["PATH"].replace("$PATH", user_environment()["PATH"])
        self._options = {"cwd": here(instructions("WORKDIR")[0]), "env": environment}
        self._command = [here(word) for word in service["command"] or json.loads(instructions("CMD")[0])]
        check = service.get("healthcheck", {}).get("test", [])[1:]
        self._check = [
            here(word) for word in check or json.loads(instructions("HEALTHCHECK")[0].split("CMD")[1])
        ]

    def healthy(self):
        return subprocess.run(self._check, capture_output=True, check=False, **self._options).returncode == 0

    @contextmanager
    def running(self):
        with subprocess.Popen(self._command, **self._options) as process:
            try:
                wait_for(
                    lambda: process.poll() is not None or self.healthy(), "health", DEADLINE, interval=0.5
                )
                assert process.poll() is None
                yield
            finally:
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(DEADLINE)
                process.kill()
        assert process.returncode == 0


def test_the_containers_close_the_loop_and_the_volume_keeps_the_history(image, tmp_path):
    services, port = compose_services(DILUTIO_OPERATOR_TOKEN=TOKEN), free_port()
    moved = {"0.0.0.0": "127.0.0.1", "//plant:": "//127.0.0.1:", "4840": free_port(), "8000": port}
    plant, service = (
        Container(image, tmp_path / name, services[name], moved) for name in ("plant", "service")
    )
    assert not plant.healthy()
    assert not service.healthy()

    with plant.running(), client(f"http://127.0.0.1:{port}", TOKEN) as http:
        with service.running():
            reach_setpoint(http, 0.15)
        with service.running():
            reactor = http.get(REACTOR).json()
            history = http.get(f"{REACTOR}/history", params={"signals": "S"}).json()
    assert (reactor["mode"], reactor["setpoint"]) == ("auto", 0.15)
    assert max(history["signals"]["S"]["max"]) > 0.145
    assert (tmp_path / "service" / "data" / "dilutio.db").exists()
