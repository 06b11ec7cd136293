"""`dilutio run` on the shipped example, as a user drives it."""

import csv
import json
import signal
import ssl
from statistics import mean

import pytest

from plant_sim.security import ensure_certificate
from tests.runtime.rig import LOCK_STEP, replay_to_the_bit
from tests.support.cli import dilutio
from tests.support.needs import EXAMPLES
from tests.support.plant import PlantProcess
from tests.support.service import ServiceProcess

CHEMOSTAT = EXAMPLES / "chemostat.toml"


def test_a_setpoint_is_reached_and_outlasts_a_restart_and_the_journal_replays(tmp_path):
    with (
        PlantProcess(tmp_path, speed=36_000, **LOCK_STEP) as plant,
        ServiceProcess(tmp_path, CHEMOSTAT, endpoint=plant.endpoint, token=None) as service,
    ):
        assert service.put("setpoint", value=0.2)["setpoint"] == 0.2  # with the token that it printed
        service.post("lab-samples", values={"X": 0.07})
        reached = service.await_cycles(80)
        assert plant.state()["truth"]["S"] == pytest.approx(0.2, abs=0.01)
        assert service.http.get("/readyz").status_code == 200
        assert service.metrics()['dilutio_skipped_cycles_total{reactor="digester"}'] == 0
        assert service.stop() == 0

        service.start()
        assert service.token not in service.output + service.log
        service.await_cycles(5)
        assert (service.get()["mode"], service.get()["setpoint"]) == ("auto", 0.2)
        service.put("mode", mode="manual")  # so that all before it is on disk
        history = service.get("history", signals="S", points=10_000)["signals"]["S"]["mean"]
        assert mean(history[reached - 10 : reached]) == pytest.approx(0.2, abs=0.01)

        lines = service.http.get(service.path("export"), params={"format": "journal"}).text.splitlines()
        table = service.http.get(service.path("export"), params={"format": "csv"}).text.splitlines()
        entries = [json.loads(line) for line in lines]
        rows = list(csv.DictReader(table))[: sum(entry["op"] == "step" for entry in entries)]
        cycles, _ = replay_to_the_bit(entries, rows)
        assert len(cycles) > reached
        service.kill_command()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "variables", "words"),
    [
        (["absent.toml"], {}, "absent.toml: cannot be read"),
        ([CHEMOSTAT, CHEMOSTAT], {}, "is given twice"),
        ([CHEMOSTAT, "--retention", "90"], {}, '--retention: "90" is no duration'),
        ([CHEMOSTAT], {"DILUTIO_RETENTION": "1 h"}, "at least 24 h"),
        ([CHEMOSTAT], {"DILUTIO_SET": "k=1"}, "--set: k is none of the [constants]"),
        ([CHEMOSTAT], {"DILUTIO_TLS_KEY": "key.pem"}, "TLS needs both"),
        ([CHEMOSTAT], {"DILUTIO_OPERATOR_TOKEN": "two words"}, "cannot be sent in a header"),
        ([CHEMOSTAT, "--database", "notes.txt"], {}, "notes.txt"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(tmp_path, no_plant, arguments, variables, words):
    (tmp_path / "notes.txt").write_text("These are not a database.")
    variables = variables | {"DILUTIO_PORT": "0", "DILUTIO_OPCUA_ENDPOINT": no_plant, "TMPDIR": str(tmp_path)}
    result = dilutio("run", *arguments, cwd=tmp_path, env=variables)
    assert (result.returncode, result.stdout) == (2, "")
    assert words in result.stderr
    assert (tmp_path / "notes.txt").read_text() == "These are not a database."


@pytest.mark.slow
def test_an_unreachable_plc_is_a_state_and_the_logs_are_json(tmp_path, no_plant):
    with ServiceProcess(tmp_path, CHEMOSTAT, endpoint=no_plant, log_format="json") as service:
        service.wait_for(lambda: service.get("alarms"))
        assert not service.get()["connected"]
        assert "cannot be reached" in service.get("alarms")[0]["cause"]
        assert [service.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
        assert service.put("mode", mode="monitor")["mode"] == "monitor"
        second = ServiceProcess(tmp_path / "second", CHEMOSTAT, endpoint=no_plant, port=service.flags["port"])
        assert second.launch().await_exit() == 1
        assert "is in use" in second.log
        assert service.stop() == 0
    assert any(json.loads(line).get("alarm") == "plant.unreachable" for line in service.log.splitlines())


@pytest.mark.slow
def test_it_serves_tls_and_ctrl_c_ends_it_in_good_order(tmp_path, no_plant):
    der_certificate, key = ensure_certificate(tmp_path, "api", "urn:dilutio:tests")
    (certificate := tmp_path / "api.crt").write_text(ssl.DER_cert_to_PEM_cert(der_certificate.read_bytes()))
    flags = {"tls_certificate": certificate, "tls_key": key, "verify": False}
    with ServiceProcess(tmp_path, CHEMOSTAT, endpoint=no_plant, **flags) as service:
        assert service.url.startswith("https://")
        assert service.put("setpoint", value=0.2)["setpoint"] == 0.2
        for process in (service.api_process, service.control_process, service.process):
            process.send_signal(signal.SIGINT)  # as a terminal does, to all of them
        assert service.await_exit() == 0
    assert "The service has stopped" in service.log
    assert "Traceback" not in service.log
