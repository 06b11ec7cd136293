"""Faults of the service and its machine. Each test ends with the invariants of `Rig`.

A full disk is a limit on the size of files, and a stepped clock a replaced `time.time`. Both hold only for the
processes of the test.
"""

import random
import sqlite3
import time
from contextlib import closing, contextmanager
from datetime import datetime
from itertools import pairwise
from statistics import median

import psutil
import pytest

from tests.runtime.rig import PERIOD, SETPOINT, Rig
from tests.support.needs import require

pytestmark = pytest.mark.slow


def stamps(rig):
    return [datetime.fromisoformat(row["time"]).timestamp() for row in rig.rows]


def test_kill_9_at_random_moments(tmp_path):
    moments = random.Random(1)
    with Rig(tmp_path) as rig:
        for round_ in range(6):
            time.sleep(moments.uniform(0, 2))
            rig.command("lab-samples", values={"X": 0.06 + round_ / 100})
            rig.command("setpoint", value=(setpoint := 0.14 + round_ / 100))
            time.sleep(moments.choice([0, moments.uniform(0, 2)]))
            rig.kill()
            if round_ % 2:  # and again while it starts
                rig.service.launch()
                time.sleep(moments.uniform(0.5, 3))
                rig.kill()
            rig.service.start()
            rig.await_control()
            assert rig.service.get()["setpoint"] == setpoint
    for kill in rig.kills:
        ran = max(write["wall"] for write in rig.plant.writes(SETPOINT) if write["wall"] < kill)
        assert ran - max(stamp for stamp in stamps(rig) if stamp < kill) <= 2


def test_each_way_of_ending_leaves_nothing_behind_and_control_resumes_without_a_bump(tmp_path):
    def kill_control():
        rig.kills.append(time.time())
        rig.service.control_process.kill()
        assert rig.service.await_exit() == 1
        assert "control process has died" in rig.service.log

    with Rig(tmp_path, lock_step=True, plant={"speed": 1800}) as rig:
        rig.command("setpoint", value=0.25)  # far from the PLC's own value, 0.098
        steady = rig.service.await_cycles(50)
        for end in (rig.service.stop, rig.service.kill_command, kill_control):
            assert not end()
            rig.service.start()
            rig.await_control()
        assert sum("has stopped" in event["message"] for event in rig.service.get("events")) == 2
    assert all(cycle.mode == "auto" for cycle in rig.cycles)
    for signal, tolerance in (("actuator.command", 0.1), ("growth.X", 0.01)):
        values = [cycle.values[signal] for cycle in rig.cycles[steady:]]
        assert all(after == pytest.approx(before, rel=tolerance) for before, after in pairwise(values))


def test_the_api_is_killed(tmp_path):
    with Rig(tmp_path) as rig:
        control = rig.service.control_process
        for setpoint in (0.15, 0.16):
            rig.command("setpoint", value=setpoint)
            (api := rig.service.api_process).kill()
            api.wait(60)
            rig.await_event("API process ended")
            rig.await_control()
        assert rig.service.control_process == control
    assert all(cycle.mode == "auto" for cycle in rig.cycles)


def test_control_is_held_up(tmp_path):
    with Rig(tmp_path) as rig:
        path, control = rig.service.path("setpoint"), rig.service.control_process
        start = time.time()
        control.suspend()
        assert rig.service.http.put(path, json={"value": 0.3}).status_code == 503
        rig.plant.wait_for(lambda: not rig.plant.state()["following"])
        control.resume()
        end = time.time()
        rig.await_event("skipped")
        rig.await_control()
        assert rig.service.get()["setpoint"] == 0.13
    assert not [stamp for stamp in stamps(rig) if start + 1 < stamp < end - 1]
    assert sum(end - 1 < stamp < end + 1 for stamp in stamps(rig)) <= 1 / PERIOD + 2, "cycles were made up"


def test_the_machines_clock_steps_back_and_forward(tmp_path):
    (offset := tmp_path / "offset").write_text("0")
    (tmp_path / "sitecustomize.py").write_text(
        "import time, pathlib\n"
        "real = time.time\n"
        f"time.time = lambda: real() + float(pathlib.Path({str(offset)!r}).read_text())\n"
    )
    with Rig(tmp_path, env={"PYTHONPATH": str(tmp_path)}) as rig:
        rig.shifts_stamps = True
        for seconds, words in ((-7200, "set back by 2 h"), (3 * 86_400, "set forward by 3.08 d")):
            (draft := tmp_path / "draft").write_text(str(seconds))
            draft.replace(offset)
            rig.await_event(words)
            rig.command("lab-samples", values={"X": seconds % 7 + 1.0})
            rig.await_control()
            assert rig.service.value("X") == seconds % 7 + 1
    steps = [3600 * (after.time - before.time) for before, after in pairwise(rig.cycles)]
    assert median(steps) == pytest.approx(PERIOD, rel=0.2)
    assert 0 < min(steps) <= max(steps) < 600
    assert all(cycle.mode == "auto" for cycle in rig.cycles)


def test_the_database_is_locked_and_the_service_is_killed_meanwhile(tmp_path):
    with Rig(tmp_path) as rig:
        with closing(sqlite3.connect(rig.service.database, timeout=60, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            rig.await_alarm("store.database", "locked")
            rig.command("setpoint", value=0.2)
            rig.await_control()
            rig.kill()
            rig.service.start()
            rig.await_control()
            assert rig.service.get()["setpoint"] == 0.2
        rig.await_cleared("store.database")


@contextmanager
def files_limited(process, size):
    """No file of this process can be written beyond `size` bytes."""
    require(hasattr(psutil, "RLIMIT_FSIZE"), "Linux, to limit the files of one process")
    limits = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (size, limits[1]))
    yield
    if process.is_running():
        process.rlimit(psutil.RLIMIT_FSIZE, limits)


def test_the_databases_disk_is_full_but_the_spill_has_room(tmp_path):
    with Rig(tmp_path) as rig:
        log = tmp_path / "service-process" / "dilutio.db-wal"
        with files_limited(rig.service.control_process, log.stat().st_size):
            rig.await_alarm("store.database")
            rig.command("setpoint", value=0.2)
            rig.await_control()
            assert rig.service.metrics()["dilutio_store_spill_bytes"] > 0
        rig.await_cleared("store.database")


def test_every_disk_is_full_so_control_goes_on_a_stop_works_and_the_gap_is_recorded(tmp_path):
    wide = "[signals]\n" + "\n".join(
        f's{number} = "S + {number}"' for number in range(500)
    )  # fills the queue sooner
    with Rig(tmp_path, lock_step=True, more=wide, plant={"speed": 36_000}) as rig:
        rig.loses_cycles = True
        rig.command("setpoint", value=0.2)
        with files_limited(rig.service.control_process, 0):
            rig.await_alarm("store.disk")
            assert rig.service.http.put(rig.service.path("setpoint"), json={"value": 0.3}).status_code == 503
            rig.service.wait_for(
                lambda: rig.service.metrics()["dilutio_store_lost_cycles_total"] > 20, timeout=600
            )
            rig.await_control()
            assert rig.plant.state()["truth"]["S"] == pytest.approx(0.2, abs=0.01)
            assert rig.service.put("mode", mode="monitor")["mode"] == "monitor"
            rig.await_silence()
        rig.await_cleared("store.disk")
        gap = rig.await_event("were not stored")
        rig.command("mode", mode="auto")
        rig.await_control()
    assert rig.cycles[-1].number - len(rig.cycles) == gap["details"]["cycles"] > 20


def test_a_stop_that_could_not_be_recorded_still_holds_after_kill_9(tmp_path):
    with Rig(tmp_path) as rig:
        rig.loses_cycles = True
        with files_limited(rig.service.control_process, 0):
            rig.service.put("mode", mode="monitor")
            rig.kill()
        rig.service.start()
        assert "stop before the restart" in rig.service.await_mode("monitor")["reason"]
        rig.await_silence()


def test_a_second_service_starts(tmp_path):
    with Rig(tmp_path) as rig:
        for database, words in (
            (rig.service.database, "running digester"),
            (tmp_path / "own.db", "this actuator"),
        ):
            same_machine = rig.another_service(tmp_path / "second", database=database, env=rig.service.env)
            assert same_machine.launch().await_exit() == 1
            assert words in same_machine.log
        with rig.another_service(tmp_path / "elsewhere") as elsewhere:
            assert "Another writer" in elsewhere.await_mode("monitor")["reason"]
            elsewhere.put("mode", mode="manual")
            assert "Another writer" in elsewhere.await_mode("monitor")["reason"]
        rig.await_control()
    assert all(cycle.mode == "auto" for cycle in rig.cycles)


def test_the_heartbeat_is_reset_and_then_moved_by_someone_else(tmp_path):
    with Rig(tmp_path) as rig:
        for _ in range(3):
            rig.plant.write("Heartbeat", 0)
            rig.await_control()
        for count in range(20_000, 20_100):  # a beat of ours may overwrite one before it is read
            rig.plant.write("Heartbeat", count)
            if rig.service.await_cycles(2) and rig.service.get()["mode"] == "monitor":
                break
        rig.await_alarm("supervisor.monitor", "Another writer")
        rig.await_silence()
        rig.command("mode", mode="auto")
        rig.await_control()


def test_the_reactor_file_changes_between_restarts(tmp_path):
    with Rig(tmp_path, lock_step=True) as rig:
        rig.command("setpoint", value=0.2)
        rig.service.stop()
        rig.edit('[signals]\ndouble = "2 * S"')
        rig.service.start()
        rig.await_control()
        rig.kill()
        rig.edit("max_rate = 1")
        rig.service.start()
        rig.await_alarm("supervisor.monitor", "changed in the actuator")
        rig.await_silence()
        rig.await_event("Version 3 of the reactor file")
        rig.command("mode", mode="auto")
        rig.await_control()
        assert rig.service.get()["setpoint"] == 0.2


PLUG_IN = """
from typing import NamedTuple
from dilutio.core.block import Estimator, Input, Output, Outputs

class State(NamedTuple):
    steps: int

class Brittle(Estimator[State]):
    substrate: Input
    feed: Input

    def outputs(self):
        return {"S": Output("g/L", "Substrate")}

    def start(self, inputs) -> State:
        return State(0)

    def step(self, state, dt, inputs):
        if inputs["feed"] > 2.05:
            raise RuntimeError("the feed is too rich")
        return State(state.steps + 1), Outputs({"S": inputs["substrate"]})
"""


def test_a_plug_in_block_that_the_controller_rests_on_raises(tmp_path):
    (tmp_path / "brittle.py").write_text(PLUG_IN)
    (about := tmp_path / "brittle-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: brittle\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[dilutio.estimators]\nbrittle = brittle:Brittle\n")

    class OnPlugIn(Rig):
        def edit(self, more):
            super().edit('[estimators.own]\nkind = "brittle"\nsubstrate = "S"\nfeed = "S_in"')
            self.file.write_text(self.file.read_text().replace('substrate = "S"', 'substrate = "own.S"', 1))

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)  # for the replay
        with OnPlugIn(tmp_path, lock_step=True, env={"PYTHONPATH": str(tmp_path)}) as rig:
            rig.plant.set("S_in", 2.1)
            rig.await_alarm("own.failed", "the feed is too rich")
            rig.await_control("fallback")
            assert rig.service.value("growth.X") > 0
            rig.plant.set("S_in", 2)
            rig.await_control()
            rig.await_cleared("own.failed")
