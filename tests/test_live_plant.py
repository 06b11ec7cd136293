"""The real service over real OPC UA, against what is known of the plant."""

import csv
import io
import math
from datetime import datetime

import numpy as np
import pytest

from dilutio.studies.simulate import simulate
from tests.support.needs import EXAMPLES, YEAST_RUNS, yeast_run
from tests.support.plant import PlantProcess
from tests.support.service import ServiceProcess

pytestmark = pytest.mark.slow
LOCK_STEP = {"speed": 1e9, "ack_timeout": "10 min", "watchdog": "10 min"}


def run_live(folder, reactor_file, plant, **flags):
    """The exported rows of a whole run, and their hours."""
    patient = folder / reactor_file.name
    text = reactor_file.read_text(encoding="utf-8")
    patient.write_text(text.replace("[opcua]", '[opcua]\ntimeout = "10 s"'), encoding="utf-8")
    with plant, ServiceProcess(folder, patient, endpoint=plant.endpoint, **flags) as service:
        end = service.wait_for(lambda: plant.record("finished"), "the end of the run", timeout=900)[0][
            "clock"
        ]

        def rows_to_the_end():
            rows = list(csv.DictReader(io.StringIO(service.http.get(service.path("export?format=csv")).text)))
            return rows and datetime.fromisoformat(rows[-1]["time"]).timestamp() >= end and rows

        rows = service.wait_for(rows_to_the_end, "the last cycle to be stored")
    start = plant.record("listening")[0]["clock"]
    return rows, [(datetime.fromisoformat(row["time"]).timestamp() - start) / 3600 for row in rows]


@pytest.mark.parametrize("run", YEAST_RUNS)
def test_the_biomass_of_a_real_yeast_run_is_estimated_live(tmp_path, run, record_property):
    data, (constants, _) = yeast_run(run), YEAST_RUNS[run]
    plant = PlantProcess(tmp_path, EXAMPLES / "plants" / "yeast.toml", data=data / "online.csv", **LOCK_STEP)
    settings = [f"{name}={value}" for name, value in constants.items()]
    rows, hours = run_live(tmp_path, EXAMPLES / "yeast.toml", plant, set=settings)

    with (data / "lab.csv").open(encoding="utf-8") as file:
        samples = [row for row in csv.DictReader(file) if row["biomass_g_L"]]
    estimates = [float(row["biomass.X"] or "nan") for row in rows]
    errors = [
        np.interp(float(row["time_h"]), hours, estimates) - float(row["biomass_g_L"]) for row in samples
    ]
    rmse = math.hypot(*errors) / math.sqrt(len(errors))
    record_property("rmse", rmse)
    assert len(errors) > 15
    assert rmse <= 2.5


def test_the_live_loop_takes_the_same_course_as_simulate(tmp_path):
    reactor_file, plant_file = EXAMPLES / "chemostat.toml", EXAMPLES / "plants" / "chemostat.toml"
    simulated = []
    simulate(
        reactor_file, plant_file, duration="12 h", on_cycle=lambda cycle, _: simulated.append(cycle.command)
    )
    rows, _ = run_live(
        tmp_path, reactor_file, PlantProcess(tmp_path, plant_file, duration="12 h", **LOCK_STEP)
    )
    assert [float(row["actuator.command"]) for row in rows] == pytest.approx(simulated, rel=1e-5)
