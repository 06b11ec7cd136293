"""Modes, bumpless transfer, fallback and guards."""

import pytest

from dilutio.controllers.min_variance import MinVariance
from dilutio.core.errors import WrongModeError
from tests.support.engines import STEADY, active, advance, digester, faults

D = STEADY["D"]


def manual(value, **changes):
    engine = digester(actuator__start_mode="manual", **changes)
    engine.set_output(value)
    return engine


def test_monitor_is_the_default_and_only_shows_what_it_would_do():
    cycle = advance(digester(actuator__start_mode=None), S=0.1)
    assert (cycle.mode, cycle.command) == ("monitor", None)
    assert cycle.values["controller.output"] > D


def test_auto_starts_from_the_applied_value_and_ramps_the_setpoint():
    engine = digester(controller__setpoint=0.3)
    cycles = [advance(engine, D=0.07) for _ in range(7)]
    assert cycles[0].command == 0.07
    working = [cycle.values["controller.working_setpoint"] for cycle in cycles]
    assert working == pytest.approx([0.13, 0.164, 0.198, 0.232, 0.266, 0.3, 0.3])


def test_a_law_that_disagrees_with_the_applied_value_is_faded_in():
    engine = digester(reactor__period="1 s", controller__nominal_substrate_per_gas=0.01)
    assert [advance(engine).command for _ in range(3)] == pytest.approx([D] * 3, rel=0.01)


@pytest.mark.parametrize("lacking", ["S", "D"])
def test_auto_writes_nothing_until_its_inputs_have_been_good(lacking):
    engine = digester()
    cycle = advance(engine, 10, **{lacking: None})
    assert (cycle.mode, cycle.command) == ("auto", None)
    assert f"reading of {lacking}" in cycle.reason
    assert f"reading of {lacking}" in active(engine)["supervisor.waiting"].cause
    assert advance(engine).command == D


def test_manual_goes_on_from_the_last_command_and_acts_between_cycles():
    engine = digester()
    last = advance(engine, 3, S=0.12).command
    engine.set_mode("manual")
    assert advance(engine).command == last
    engine.set_output(0.2)
    assert engine.actuate(engine.time + 0.01) == 0.2
    assert engine.actuate(engine.time + 0.02, permissive=False) is None
    assert engine.actuate(engine.time + 1.0) is None
    with pytest.raises(ValueError, match="outside the limits"):
        engine.set_output(0.4)


def test_the_rate_limit_counts_from_what_really_acts():
    engine = manual(0.39, actuator__max_rate=0.1)
    assert [advance(engine).command for _ in range(3)] == pytest.approx([D + 0.01, D + 0.02, D + 0.03])
    assert engine.actuate(engine.time + 0.05) == pytest.approx(D + 0.035)
    assert advance(engine).command == pytest.approx(D + 0.04)
    engine.write_failed()
    assert advance(engine).command == pytest.approx(D + 0.01)
    assert engine.step(50.0, STEADY).command == pytest.approx(D + 0.01)


def test_without_the_permissive_nothing_is_written_not_even_by_an_interlock():
    engine = digester(interlocks={"rich": {"when": "S_in > 5"}})
    advance(engine, 3, S=0.1)
    cycle = advance(engine, permissive=False, S_in=6)
    assert (cycle.mode, cycle.command) == ("auto", None)
    assert "actuator.permissive" in active(engine)
    assert advance(engine, D=0.05).command == 0.05


def test_fallback_holds_the_median_and_three_good_cycles_restore_auto():
    engine = digester()
    advance(engine, 10, D=0.11)
    assert [advance(engine, S=None, D=0.39).mode for _ in range(4)] == ["auto"] * 3 + ["fallback"]
    cycle = advance(engine, S=None)
    assert cycle.command == 0.11
    assert "reading of S" in cycle.reason
    assert "reading of S" in active(engine)["supervisor.fallback"].cause
    assert [advance(engine, S=s).mode for s in (0.13, 99, 0.13, 0.13)] == ["fallback"] * 3 + ["auto"]


def test_a_long_fallback_ends_in_monitor_until_an_operator_acts():
    engine = digester(actuator__fallback=0.05)
    advance(engine)
    assert advance(engine, 23, Y=None).command == 0.05
    assert (advance(engine, Y=None).mode, advance(engine, 9).command) == ("monitor", None)
    assert "Fallback lasted 2 h" in active(engine)["supervisor.monitor"].cause
    engine.set_mode("auto")
    assert advance(engine).command == D
    assert not active(engine)


def test_a_chosen_fallback_stays():
    engine = digester()
    engine.set_mode("fallback")
    assert advance(engine, 5).mode == "fallback"


def test_a_controller_that_raises_starts_fallback(monkeypatch):
    engine = digester()
    advance(engine, 2)
    monkeypatch.setattr(MinVariance, "step", lambda *_: 1 / 0)
    cycle = advance(engine)
    assert (cycle.mode, cycle.command) == ("fallback", pytest.approx(D))
    assert "ZeroDivisionError" in cycle.reason


def test_an_estimate_that_coasts_does_not_drive_the_pump():
    engine = digester(
        estimators__guess={"kind": "balance", "states": {"x": {"initial": "S", "rate": 0}}},
        controller__substrate="guess.x",
    )
    advance(engine)
    cycle = advance(engine, 4, S=None)
    assert (cycle.values["guess.x"], cycle.mode) == (0.13, "fallback")


def test_a_setpoint_that_follows_the_load_cannot_be_set():
    engine = digester(controller__setpoint="0.05 * S_in")
    assert advance(engine, S_in=3).values["controller.setpoint"] == pytest.approx(0.15)
    with pytest.raises(WrongModeError, match="follows"):
        engine.set_setpoint(0.1)


def test_an_interlock_overrides_the_rate_limit_and_holds_until_released():
    rule = {"when": "S > 1", "until": "S < 0.5", "value": 0.01, "cause": "Overloaded."}
    engine = manual(D, actuator__max_rate=0.1, interlocks={"load": rule})
    assert [advance(engine, S=s).command for s in (0.7, 2, 0.7)] == [D, 0.01, 0.01]
    assert "Overloaded" in active(engine)["interlock.load"].cause
    assert advance(engine, S=0.4).command == pytest.approx(0.02)
    assert advance(engine, 4, S=None).command == 0.01


PUMP = {"tags__D": {"unit": "mL/h"}, "estimators": {}, "actuator__limits": [0, 500], "reactor__volume": "V"}


def test_the_feed_stops_at_the_volume_limit():
    engine = manual(500, **PUMP, tags__V={"unit": "L"}, actuator__max_volume=1.0)
    volume = 0.99
    for _ in range(5):
        volume += advance(engine, V=volume).command / 1000 * 0.1
        assert volume <= 1 + 1e-12
    assert volume == pytest.approx(1)
    assert "at its limit" in active(engine)["actuator.volume"].cause


def test_the_dose_is_limited_for_a_run():
    engine = manual(300, **PUMP, signals={"V": 2}, actuator__max_dose=0.1)
    commands = [advance(engine).command for _ in range(6)]
    assert commands == pytest.approx([300, 300, 300, 100, 0, 0])
    assert advance(engine).values["actuator.dose"] == pytest.approx(0.1)
    engine.start_run("next")
    assert advance(engine).command == 300


def test_a_guard_that_could_not_stop_the_pump_is_refused():
    found = faults(digester, actuator__limits=[0.01, 0.39], actuator__max_dose=5)
    assert "cannot stop the feed" in found["actuator.max_dose"]


def test_the_washout_guard_keeps_dilution_under_growth():
    engine = manual(0.39, actuator__washout={"biomass": "S_in", "below": 1, "growth_rate": 0.2})
    assert [advance(engine, S_in=x).command for x in (2, 0.9, 1.05, 1.2)] == [0.39, 0.1, 0.1, 0.39]


def test_a_pump_that_does_not_follow_raises_an_alarm_and_the_balances_use_what_it_reports():
    engine = manual(0.005)
    first = advance(engine, Y=0.75, D=0.01).values["growth.X"]
    cycle = advance(engine, 10, Y=0.75, D=0)
    assert cycle.values["growth.X"] == pytest.approx(first + 0.01)
    assert "sent 0.005 and reports 0" in active(engine)["actuator.not_following"].cause
    advance(engine)
    assert "actuator.not_following" not in active(engine)


def test_a_calibrated_pump_gets_the_flow_of_the_dilution_rate():
    pump = digester(
        tags__D={"unit": "%"},
        estimators={},
        actuator__limits=[0, 100],
        actuator__calibration=[[4, 0], [100, 4.8]],
    )
    plain = digester()
    for substrate in (0.13, 0.12, 0.11):
        dilution = advance(plain, S=substrate, D=0.1).command
        assert advance(pump, S=substrate, D=24).command == pytest.approx(4 + dilution * 10 / 0.05)
    assert "calibration" in faults(digester, tags__D={"unit": "rpm"}, estimators={})["controller"]


def test_a_new_run_releases_no_interlock():
    engine = manual(D, interlocks={"load": {"when": "S > 1", "until": "S < 0.5"}})
    advance(engine, S=2)
    engine.start_run("next")
    assert advance(engine, S=0.7).command == 0


def test_the_volume_limit_cuts_even_an_interlock_that_feeds():
    starving = {"starving": {"when": "Y < 1", "value": 20}}
    engine = manual(0, **PUMP, tags__V={"unit": "L"}, actuator__max_volume=1.0, interlocks=starving)
    assert [advance(engine, V=volume).command for volume in (0.5, 1.0)] == [20, 0]


def test_the_volume_limit_counts_what_was_fed_since_a_slow_reading():
    engine = manual(50, **PUMP, tags__V={"unit": "L", "max_age": "2 h"}, actuator__max_volume=1.0)
    commands = [advance(engine, V=None if n else 0.99).command for n in range(10)]
    assert sum(commands) / 1000 * 0.1 == pytest.approx(0.01)


def test_hold_does_not_write_a_value_from_long_ago():
    engine = digester(actuator__start_mode="monitor")
    advance(engine, D=0.35)
    advance(engine, 30, D=None)
    engine.set_mode("fallback")
    assert advance(engine, D=None).command is None


def test_after_a_pause_in_which_the_plc_took_over_auto_starts_from_its_value():
    engine = digester()
    advance(engine, 5)
    assert engine.step(engine.time + 0.9, STEADY | {"D": 0.02}).command == 0.02


def test_only_true_permits():
    assert [advance(digester(), permissive=p).command for p in (float("nan"), "false", None, 1)] == [
        None
    ] * 3 + [D]


def test_choosing_auto_in_fallback_keeps_the_held_value_and_the_time_limit():
    engine = digester()
    advance(engine, 5)
    held = advance(engine, 15, S=None).command
    engine.set_mode("auto")
    cycle = advance(engine, S=None)
    assert (cycle.mode, cycle.command) == ("fallback", held)
    assert advance(engine, 8, S=None).mode == "monitor"
