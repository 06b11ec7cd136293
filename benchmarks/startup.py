"""How long the command takes to print its help, and the service to run its first cycle."""

import compileall
import re
import statistics
import tempfile
import time
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

from benchmarks import _digesters
from benchmarks.harness import Figure, best_seconds
from tests.support.cli import dilutio
from tests.support.plant import PlantProcess
from tests.support.service import ServiceProcess


def measure(quick):
    compileall.compile_dir(find_spec("dilutio").submodule_search_locations[0], quiet=2)  # as an install does
    repeats, most = (1, 5) if quick else (3, 50)
    yield Figure(
        "dilutio --help, best of 5",
        best_seconds(lambda: dilutio("--help").check_returncode()),
        "s",
        at_most=0.5,
    )
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        files = [folder / f"{number:02}.toml" for number in range(most)]
        for number, file in enumerate(files):
            file.write_text(_digesters.reactor_file(number))
        (folder / "plant.toml").write_text(_digesters.plant_file(most))
        with PlantProcess(folder, folder / "plant.toml", state=None) as plant:
            for count in (1, most):
                services = [
                    ServiceProcess(folder / f"{count}-{repeat}", *files[:count], endpoint=plant.endpoint)
                    for repeat in range(repeats)
                ]
                first, again = zip(
                    *((_start(each, plant), _start(each, plant)) for each in services), strict=True
                )
                what = "1 reactor" if count == 1 else f"{count} reactors"
                for times, how in ((first, "a new database"), (again, "after kill -9")):
                    cycle, beat = map(statistics.median, zip(*times, strict=True))
                    yield Figure(f"start to first cycle, {what}, {how}", cycle, "s", at_most=5)
                yield Figure(f"start to first heartbeat, {what}, after kill -9", beat, "s")


def _start(service, plant):
    """Seconds from the command until the first cycle, and until the first heartbeat."""

    def beats():
        return [write["wall"] for write in plant.writes("r00_Heartbeat") if write["wall"] > began]

    def cycles():
        rows = service.http.get(service.path("export", "r00"), params={"format": "csv"}).text
        stamps = (
            datetime.fromisoformat(text).timestamp() for text in re.findall(r"^\d{4}-[^,]+", rows, re.M)
        )
        return [stamp for stamp in stamps if stamp > began]

    began = time.time()
    with service:
        return service.wait_for(cycles)[0] - began, service.wait_for(beats)[0] - began
