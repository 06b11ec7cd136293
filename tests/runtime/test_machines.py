"""Several services on one PostgreSQL database. A folder stands for a machine: it has its own locks and spill."""

from contextlib import ExitStack
from itertools import pairwise

import pytest

from tests.runtime.conftest import digester
from tests.runtime.rig import SETPOINT, Rig
from tests.support.service import ServiceProcess

pytestmark = pytest.mark.slow


def test_services_that_start_together_migrate_once_and_serve_each_others_history(
    tmp_path, postgres_url, no_plant
):
    names = ["a", "b", "c"]
    with ExitStack() as stack:
        services = []
        for name in names:
            (file := tmp_path / f"{name}.toml").write_text(
                digester(no_plant, period="0.2 s", clock=False, name=name)
            )
            services.append(
                service := ServiceProcess(tmp_path / name, file, database=postgres_url, token=None)
            )
            stack.callback(service.launch().kill)
        for service in services:
            service.await_api()
        (token,) = [service.token for service in services if service.token]
        for service, own in zip(services, names, strict=True):
            service.http.headers["Authorization"] = f"Bearer {token}"
            service.wait_for(lambda s=service: len(s.http.get("/api/v1/reactors").json()) == len(names))
            assert service.put("setpoint", own, value=0.2)["setpoint"] == 0.2
            for name in names:
                service.wait_for(lambda s=service, name=name: s.get("history", name, signals="S")["time"])
        for service in services:
            assert service.stop() == 0
            assert "Traceback" not in service.log
            assert "database" not in service.log


@pytest.mark.parametrize("crash", [False, True], ids=["stopped", "killed"])
def test_a_reactor_moves_to_another_machine_without_a_bump(tmp_path, postgres_url, crash):
    with Rig(tmp_path, lock_step=True, database=postgres_url, plant={"speed": 1800}) as rig:
        rig.command("setpoint", value=0.25)
        steady = rig.service.await_cycles(50)
        other = rig.another_service(tmp_path / "other", database=postgres_url)
        if crash:
            rig.kill()
        else:
            assert other.launch().await_exit() == 1
            assert "is being run by a service on" in other.log
            assert rig.service.stop() == 0
        rig.service = other.start()
        rig.await_control()
        rig.service.await_cycles(10)
    assert all(
        cycle.mode == "auto" and cycle.values["controller.setpoint"] == 0.25 for cycle in rig.cycles[steady:]
    )
    commands = [cycle.command for cycle in rig.cycles[steady:]]
    assert all(after == pytest.approx(before, rel=0.1) for before, after in pairwise(commands))


@pytest.mark.parametrize("mode", ["fast", "immediate"])
def test_a_restart_of_the_database_neither_pauses_control_nor_loses_a_cycle(
    tmp_path, postgres, postgres_url, mode
):
    with Rig(tmp_path, lock_step=True, database=postgres_url) as rig:
        postgres.stop(mode)
        rig.await_alarm("store.database")
        rig.command("setpoint", value=0.2)
        rig.service.await_cycles(30)
        rig.await_control()
        postgres.start()
        rig.await_cleared("store.database")
        assert postgres.password not in rig.service.log + str(rig.service.get("events"))
    written = [write["value"] for write in rig.plant.writes(SETPOINT)]
    assert written in ([cycle.command for cycle in rig.cycles[:end]] for end in (None, -1))


def test_the_service_restarts_while_the_database_is_away(tmp_path, postgres, postgres_url):
    with Rig(tmp_path, lock_step=True, database=postgres_url) as rig:
        postgres.stop()
        rig.await_alarm("store.database")
        rig.service.await_cycles(5)
        rig.command("setpoint", value=0.2)
        assert rig.service.stop() == 0
        rig.service.start()
        rig.await_control()
        assert rig.service.get()["setpoint"] == 0.2
        rig.command("mode", mode="manual")
        postgres.start()
        rig.await_cleared("store.database")


def test_a_service_that_was_taken_for_dead_stands_down_when_it_wakes(tmp_path, postgres_url):
    with Rig(tmp_path, database=postgres_url) as rig:
        sleeper, control = rig.service, rig.service.control_process
        control.suspend()
        rig.loses_cycles = True  # its last second, and what it does on waking, are set aside
        rig.service = rig.another_service(tmp_path / "other", database=postgres_url).start()
        rig.await_control()
        control.resume()
        sleeper.await_mode("monitor")
        sleeper.wait_for(lambda: any(alarm["name"] == "store.displaced" for alarm in sleeper.get("alarms")))
        assert sleeper.http.put(sleeper.path("mode"), json={"mode": "manual"}).status_code == 503
        rig.await_control()
        assert sleeper.stop() == 0
