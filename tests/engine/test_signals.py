"""Quality, holding, freshness, lab values, and blocks that fail."""

import math
import sys

import pytest

from dilutio import InputError
from dilutio.core.signals import Quality
from tests.support.engines import STEADY, active, advance, block, digester, faults, reactor


def trace(engine, name, readings):
    cycles = [engine.step(0.1 * n, {name: reading}) for n, reading in enumerate(readings)]
    return [(cycle.values[name], cycle.quality(name)) for cycle in cycles]


def test_a_reading_is_held_for_three_periods():
    engine = reactor("S")
    assert trace(engine, "S", [1, None, math.nan, None, None]) == [
        (1, "good"),
        *[(1, "uncertain")] * 3,
        (None, "missing"),
    ]
    assert "no good reading for over 18 min" in active(engine)["S.reading"].cause


@pytest.mark.parametrize("bad", [11, -1, math.inf])
def test_a_bad_reading_never_becomes_a_value(bad):
    assert trace(reactor({"S": {"range": [0, 10]}}), "S", [1, *[bad] * 4, 2])[3:] == [
        (1, "uncertain"),
        (None, "bad"),
        (2, "good"),
    ]


def test_a_slow_instrument_is_good_between_its_readings():
    assert set(trace(reactor({"S": {"max_age": "2 h"}}), "S", [1, None, None, None, None, 1])) == {
        (1, "good")
    }


def test_statuses_reach_all_that_rests_on_them():
    engine = digester(signals={"twice": "2 * growth.X"})
    cycle = engine.step(0.0, STEADY, statuses={"Y": Quality.UNCERTAIN, "S": Quality.BAD})
    assert [cycle.quality(name) for name in ("S", "twice", "D")] == ["bad", "uncertain", "good"]


def test_a_spike_is_flagged_but_a_step_is_believed():
    engine = reactor({"S": {"max_jump": 5}})
    engine.step(-0.1, {"S": 1})
    assert "spike" in engine.step(-0.05, {"S": 50}).events[0].message
    assert [value for value, _ in trace(engine, "S", [1, 20, 21, 22])] == [1, 1, 21, 22]


def test_a_frozen_sensor_goes_bad_until_it_moves():
    engine = reactor({"S": {"frozen_after": "30 min"}})
    assert trace(engine, "S", [1] * 9)[-1] == (None, "bad")
    assert "frozen at 1" in active(engine)["S.reading"].cause
    assert engine.step(1.0, {"S": 1.01}).quality("S") == "good"


def test_an_initial_value_stands_in_only_at_first():
    seen = trace(reactor({"S": {"initial": 7}}), "S", [None, 1, *[None] * 4])
    assert (seen[0], seen[-1]) == ((7, "uncertain"), (None, "missing"))


def test_every_signal_is_there_from_the_first_cycle():
    engine = digester()
    assert engine.step(0.0, {}).values.keys() == engine.signals.keys()


@pytest.mark.parametrize(
    "call",
    [
        lambda e: e.step(0.0, STEADY),
        lambda e: e.step(math.nan, STEADY),
        lambda e: e.step(1.0, STEADY | {"Z": 1}),
        lambda e: e.step(1.0, STEADY | {"D": "0.1"}),
        lambda e: e.step(1.0, STEADY, statuses={"S": "broken"}),
        lambda e: e.add_lab_sample(0.0, 0.07),
        lambda e: e.add_addition(0.0, 1, {"mu": 1}),
        lambda e: e.set_mode("automatic"),
        lambda e: e.set_setpoint(11),
        lambda e: e.set_setpoint(math.nan),
        lambda e: e.set_output(0.1),
        lambda e: e.add_lab_sample(0.0, {"X": 1, "Z": 1}),
        lambda e: e.add_lab_sample(0.0, {"X": math.inf}),
        lambda e: e.add_lab_sample(0.0, {}),
        lambda e: e.add_addition(0.0, -50),
        lambda e: e.add_addition(0.0, 500),
        lambda e: e.add_addition(0.0, 1, {"Z": 1}),
        lambda e: e.start_run("next"),
        lambda e: e.acknowledge_alarm("none"),
        lambda e: e.restore({"format": 1}),
    ],
)
def test_a_refused_call_changes_nothing(call):
    engine = digester()
    advance(engine)
    before = engine.checkpoint()
    with pytest.raises(InputError):
        call(engine)
    assert (engine.checkpoint(), engine.take_events()) == (before, ())


def test_the_lab_signal_is_the_newest_sample_as_corrected():
    engine = digester()
    engine.step(10.0, STEADY)
    for drawn, value, expected in ((9, 1, 1), (8, 2, 1), (9 + 1e-5, 3, 3), (9, None, 2), (99, 4, 2)):
        assert engine.add_lab_sample(drawn, {"X": value})
        assert advance(engine).values["X"] == expected
    assert not engine.add_lab_sample(-20.0, {"X": 5})
    assert "unused" in advance(engine).events[0].message


def test_without_a_volume_an_addition_is_recorded_as_unused():
    engine = digester(reactor__volume=None)
    before = advance(engine).values["growth.X"]
    engine.add_addition(0.0, 1.0, {"S": 10})
    cycle = advance(engine)
    assert (cycle.values["growth.X"], cycle.events[0].details["used"]) == (pytest.approx(before), False)
    assert "has a volume" in cycle.events[0].message


def test_a_bolus_waits_for_a_block_that_lacks_its_inputs():
    engine = block(
        "gas_growth",
        "Y",
        sections={"reactor": {"volume": 0.014}},
        gas="Y",
        dilution=0,
        gas_yield=1,
        initial_biomass=3,
    )
    engine.step(0.0, {"Y": 0})
    engine.add_addition(0.5, 0.001)
    assert engine.step(1.0, {}).values["b.X"] is None
    assert engine.step(2.0, {"Y": 0}).values["b.X"] == pytest.approx(3 * 14 / 15)


PLUG_IN = """
from typing import NamedTuple
from dilutio.core.block import Estimator, Input, Output, Outputs

class State(NamedTuple):
    readings: int

class Counter(Estimator[State]):
    signal: Input

    def outputs(self):
        return {"readings": Output("", "New readings so far")}

    def start(self, inputs) -> State:
        return State(0)

    def step(self, state, dt, inputs):
        state = State(state.readings + (inputs.new("signal") is not None))
        return state, Outputs({"readings": state.readings + 0 / inputs["signal"]})
"""


@pytest.fixture
def _plug_in(tmp_path, monkeypatch):
    (tmp_path / "counter.py").write_text(PLUG_IN)
    (info := tmp_path / "counter-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: counter\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[dilutio.estimators]\ncounter = counter:Counter\nbroken = counter:State\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("counter", None)


@pytest.mark.usefixtures("_plug_in")
def test_a_block_counts_each_reading_once_even_through_a_formula():
    engine = block(
        "counter",
        {"slow": {"max_age": "2 h"}, "fast": {}},
        sections={"signals": {"both": "slow * fast"}},
        signal="both",
    )
    for n in range(20):
        cycle = engine.step(0.1 * n, {"fast": 1, "slow": None if n % 5 else 1})
    assert cycle.values["b.readings"] == 4


@pytest.mark.usefixtures("_plug_in")
def test_a_block_that_raises_keeps_its_state_and_leaves_the_others_running():
    engine = digester(estimators__count={"kind": "counter", "signal": "S_in - 3"})
    advance(engine)
    cycle = advance(engine, S_in=3)
    assert (cycle.quality("count.readings"), cycle.quality("growth.X"), cycle.mode) == ("bad", "good", "auto")
    assert "ZeroDivisionError" in active(engine)["count.failed"].cause
    assert advance(engine).values["count.readings"] == 2
    assert "no subclass of Estimator" in faults(block, "broken", "S")["estimators.b.kind"]


def test_a_withdrawal_cannot_draw_on_a_later_bolus():
    engine = digester()
    advance(engine)
    engine.add_addition(5.0, 10)
    with pytest.raises(InputError, match="cannot be taken from 10 L"):
        engine.add_addition(1.0, -15)
