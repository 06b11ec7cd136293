"""The volume balance, and the checks of `[model]`."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.engines import active, faults, reactor

FEEDS = {"sugar": {"flow": "F", "concentrations": {"S": 200}}, "base": {"flow": "B"}}


def fed_batch(**more):
    tags = {"F": {"unit": "mL/h"}, "B": {"unit": "L/h"}}
    return reactor(tags, model={"species": {"S": {}}, "feeds": FEEDS, "initial_volume": 0.5} | more)


@given(
    st.lists(st.tuples(st.floats(1e-3, 10), st.floats(0, 100), st.floats(0, 0.1)), min_size=1, max_size=10)
)
def test_a_balance_on_its_dilution_rate_conserves_mass_whatever_the_steps(steps):
    engine, time, fed, sugar = fed_batch(), 0.0, 0.0, 0.0
    engine.step(time, {"F": 0, "B": 0})
    for dt, feed, base in steps:
        time, fed = time + dt, fed + 200 * feed / 1000 * dt
        values = engine.step(time, {"F": feed, "B": base}).values
        sugar += -math.expm1(-values["model.dilution"] * dt) * (values["model.S_in"] - sugar)
    assert sugar * values["model.volume"] == pytest.approx(fed, abs=1e-9)


def test_a_withdrawal_changes_the_volume_alone():
    engine = fed_batch()
    engine.step(0.0, {"F": 0, "B": 0})
    engine.add_addition(0.05, -0.05)
    values = engine.step(0.1, {"F": 0, "B": 0}).values
    assert (values["model.volume"], values["model.dilution"]) == (0.45, 0)


def test_an_emptied_tank_has_no_dilution_rate():
    engine = fed_batch(outflow=1)
    engine.step(0.0, {"F": 0, "B": 0})
    assert engine.step(1.0, {"F": 0, "B": 0}).values["model.dilution"] is None
    assert "model.empty" in active(engine)


def test_the_faults_of_a_model():
    found = faults(fed_batch, dilution=0.1, reactions={"growth": {"yields": {"s": -1}}})
    assert found.keys() == {"model.dilution", "model.reactions.growth.yields.s"}
    found = faults(
        fed_batch, parameters={"k": 1}, reactions={"use": {"yields": {"S": -1}, "rate": "k * S * T"}}
    )
    assert "uses T, which is no signal" in found["model.reactions.use.rate"]
    assert "depend on each other" in faults(fed_batch, parameters={"a": "b", "b": "a"})["model.parameters"]
