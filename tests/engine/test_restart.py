"""Checkpoints, changed files, runs and the journal."""

import json

import pytest

from dilutio import Engine, InputError
from dilutio.engine import journal
from tests.support.engines import STEADY, active, advance, digester, digester_text, resumed


@pytest.fixture
def running():
    engine = digester(actuator__start_mode="monitor")
    engine.set_mode("auto")
    engine.set_setpoint(0.2)
    advance(engine, 20, Y=0.6)
    return engine


def test_mode_setpoint_and_estimates_go_on_to_the_bit(running):
    successor = resumed(running)
    assert advance(successor) == advance(running)
    assert (successor.mode, successor.setpoint) == ("auto", 0.2)


def test_after_a_long_stop_it_comes_up_in_monitor_and_says_why(running):
    assert resumed(running).step(running.time + 0.99, STEADY).mode == "auto"
    cycle = resumed(running).step(running.time + 3, STEADY)
    assert (cycle.mode, cycle.command) == ("monitor", None)
    assert "stopped for 3 h" in cycle.reason


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"actuator__limits": [0, 0.3]}, "the actuator"),
        ({"interlocks": {"a": {"when": "S > 5"}}}, "an interlock"),
        ({"controller__nominal_gas": 0.6}, "the controller."),
        ({"tags__S__node": "ns=2;s=Other"}, "the controller's inputs"),
    ],
)
def test_a_change_in_what_decides_the_output_stops_control_but_keeps_estimates(running, change, part):
    successor = resumed(running, digester_text(**change))
    cycle = advance(successor, D=0.1)
    assert (cycle.mode, cycle.command) == ("monitor", None)
    assert part in active(successor)["supervisor.monitor"].cause
    assert cycle.values["growth.X"] == advance(running, D=0.1).values["growth.X"]


@pytest.mark.parametrize(
    "change",
    [
        {"tags__T": {}},
        {"tags__S__description": "COD"},
        {"alarms": {}},
        {"estimators": {}},
        {"signals": {"a": "S"}},
    ],
)
def test_other_changes_do_not(running, change):
    assert advance(resumed(running, digester_text(**change))).command == advance(running).command


def test_a_block_of_another_kind_starts_afresh(running):
    other = digester_text(estimators__growth={"kind": "low_pass", "signal": "Y", "time_constant": "1 h"})
    cycle = advance(resumed(running, other))
    assert cycle.values["growth.value"] == STEADY["Y"]
    assert "starting afresh: growth" in cycle.events[0].message


def test_a_file_that_gains_an_actuator_does_not_start_driving_it():
    watcher = digester(controller=None, actuator=None)
    watcher.step(0.0, STEADY)
    assert resumed(watcher, digester_text()).mode == "monitor"


@pytest.mark.parametrize(
    ("change", "why"), [({"format": 99}, "newer release"), ({"reactor": "b"}, "reactor b")]
)
def test_a_foreign_checkpoint_is_refused(running, change, why):
    with pytest.raises(InputError, match=why):
        digester().restore(running.checkpoint() | change)


def test_a_run_has_its_own_constants_but_not_those_of_the_guards():
    engine = digester(
        constants={"X0": 0.05, "top": 0.39, "worst": 5},
        estimators__growth__initial_biomass="X0",
        signals={"margin": "worst - S"},
        interlocks={"load": {"when": "margin < 0"}},
        actuator__limits=[0, "top"],
        actuator__start_mode="manual",
    )
    advance(engine, 5)
    for name in ("top", "worst"):
        with pytest.raises(InputError, match=f"cannot set {name},"):
            engine.start_run("B", {"X0": 0.02, name: 0.3})
    engine.start_run("B", {"X0": 0.02})
    assert not engine.add_lab_sample(0.1, {"X": 1})
    cycle = advance(resumed(engine))
    assert (cycle.values["growth.X"], cycle.mode, cycle.number) == (0.02, "manual", 6)
    engine.start_run("C")
    assert advance(engine).values["growth.X"] == 0.05


def test_a_journal_replays_to_the_same_bits(running):
    entries = [journal.load_entry(running.plan.text, {}, running.checkpoint())]
    cycles = []
    for entry in (
        {"op": "set_setpoint", "value": 0.15, "_by": "night shift"},
        {"op": "add_addition", "time": 1.0, "volume": 1.0, "concentrations": {"X": 0.5}},
        {"op": "write_failed"},
    ):
        journal.apply(running, entry)
        cycles.append(advance(running, S=0.1 + 0.2, Y=float("inf")))
        entries += [entry, journal.step_entry(cycles[-1])]
    assert [cycle for _, cycle in journal.replay(json.loads(json.dumps(entries)))] == cycles
    with pytest.raises(InputError, match=r"entry 2: .* nothing that a journal can hold"):
        list(journal.replay([entries[0], {"op": "__init__"}]))


def test_a_change_in_what_a_guard_reads_stops_manual_too_and_keeps_the_volume():
    def text(**feeds):
        model = {"initial_volume": 1, "feeds": {"main": {"flow": 1}, **feeds}}
        return digester_text(
            model=model, reactor__volume=None, actuator__max_volume=5, actuator__start_mode="manual"
        )

    engine = Engine(text())
    advance(engine, 10)
    cycle = advance(resumed(engine, text(base={"flow": 0})))
    assert (cycle.mode, cycle.values["model.volume"]) == ("monitor", pytest.approx(2))


def test_a_run_cannot_disarm_the_washout_guard():
    guard = {"biomass": "scaled", "below": 0.02, "growth_rate": "growth.mu"}
    engine = digester(constants={"k": 1}, signals={"scaled": "k * growth.X"}, actuator__washout=guard)
    engine.set_mode("manual")
    with pytest.raises(InputError, match="cannot set k"):
        engine.start_run("next", {"k": 100})
