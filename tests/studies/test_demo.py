"""`dilutio demo`, with its real processes."""

import os
import signal
from datetime import datetime

import pytest

from tests.support.cli import dilutio
from tests.support.demo import DEADLINE, REACTOR, DemoProcess, reach_setpoint
from tests.support.waiting import free_port, wait_for


def test_the_scenarios_are_listed_and_a_wrong_name_gets_a_suggestion():
    assert "Chemostat under adaptive substrate control" in dilutio("demo", "--list").stdout
    result = dilutio("demo", "--scenario", "chemostats")
    assert result.returncode == 2
    assert "Did you mean chemostat?" in result.stderr


@pytest.mark.slow
def test_a_scenario_without_its_recording_says_what_it_needs():
    result = dilutio("demo", "--scenario", "yeast", "--port", "0")
    assert result.returncode == 2
    assert "--data" in result.stderr


@pytest.mark.slow
def test_a_setpoint_is_reached_and_is_in_the_history_after_a_restart(tmp_path):
    flags = ("--database", "kept.db", "--speed", "3600")
    token = "a-token-that-the-user-has-chosen"
    elsewhere = f"opc.tcp://127.0.0.1:{free_port()}"
    with DemoProcess(
        tmp_path, *flags, DILUTIO_OPERATOR_TOKEN=token, DILUTIO_OPCUA_ENDPOINT=elsewhere
    ) as demo:
        assert demo.token == token
        reach_setpoint(demo.http, 0.2)
        demo.wait_for_output(r"\d h \| auto \| S [\d.]+ g/L \(setpoint 0.2\) \| output")
        stopped_at = demo.http.get(REACTOR).json()["cycle"]
        demo.process.terminate()
        assert demo.await_exit() == 0

    with DemoProcess(tmp_path, *flags) as demo:
        wait_for(lambda: demo.http.get(REACTOR).json()["cycle"] > stopped_at + 20, "more cycles", DEADLINE)
        reactor = demo.http.get(REACTOR).json()
        assert (reactor["mode"], reactor["setpoint"]) == ("auto", 0.2)
        history = demo.http.get(f"{REACTOR}/history", params={"signals": "S", "points": 5000}).json()
        substrate = history["signals"]["S"]["mean"]
        assert substrate[0] == pytest.approx(0.13, rel=0.05)
        assert substrate[stopped_at - 1] == pytest.approx(0.2, rel=0.05)
        demo.process.kill()
        demo.await_exit()


@pytest.mark.slow
def test_a_fed_batch_gets_its_lab_samples_and_ctrl_c_leaves_nothing_behind(tmp_path):
    with DemoProcess(tmp_path, "--scenario", "fedbatch", "--speed", "1e6") as demo:
        demo.wait_for_output("The run is over: 24.0 h")
        name = demo.http.get("/api/v1/reactors").json()[0]["name"]

        def hours_of_history():
            times = demo.http.get(f"/api/v1/reactors/{name}/history?signals=filter.X").json()["time"]
            return (
                datetime.fromisoformat(times[-1]) - datetime.fromisoformat(times[0])
            ).total_seconds() / 3600

        wait_for(lambda: hours_of_history() == 24, "the whole run in the history")
        assert demo.http.get(f"/api/v1/reactors/{name}/latest").json()["signals"]["X"]["value"] > 5
        os.killpg(demo.process.pid, signal.SIGINT)
        assert demo.await_exit() == 0
        assert "Traceback" not in demo.output
    assert not list(tmp_path.rglob("*.db*"))


@pytest.mark.slow
def test_the_demo_ends_with_a_message_when_its_plant_dies(tmp_path):
    with DemoProcess(tmp_path) as demo:
        next(process for process in demo.family if "plant_sim" in process.cmdline()).kill()
        assert demo.await_exit() == 1
        assert "The simulated plant has stopped." in demo.output
