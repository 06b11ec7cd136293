"""What every block must bear, tried on the example that shows it: gaps, uneven steps, zeros, a checkpoint."""

import json
import random
import tomllib
from functools import cache

import pytest

from dilutio import Engine, controllers, estimators
from dilutio.core.state import dump_state
from plant_sim import Plant
from tests.support.engines import resumed
from tests.support.needs import EXAMPLES

CYCLES = 150
SCENARIOS = sorted(path.stem for path in (EXAMPLES / "plants").glob("*.toml") if path.stem != "yeast")


def test_every_kind_has_an_example():
    files = [tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")) for name in SCENARIOS]
    assert {block["kind"] for file in files for block in file.get("estimators", {}).values()} >= set(
        estimators.KINDS
    )
    assert {file["controller"]["kind"] for file in files if "controller" in file} >= set(controllers.KINDS)


@cache
def recording(scenario):
    """The plant's readings by tag, without control."""
    tags = Engine.from_file(EXAMPLES / f"{scenario}.toml").file.tags
    plant, rows = Plant.from_file(EXAMPLES / "plants" / f"{scenario}.toml"), []
    for _ in range(CYCLES):
        rows.append({name: plant.readings[tag.node.rpartition("=")[2]].value for name, tag in tags.items()})
        plant.advance()
    return rows


def gaps(dice, row, number):
    return 1, {
        name: None if 40 <= number < 60 or dice.random() < 0.2 else value for name, value in row.items()
    }


def uneven_steps(dice, row, number):
    return 3000 if number == 50 else dice.choice([1e-4, 0.3, 1, 1, 2.9]), row


def zeros(dice, row, number):
    everything = number < 10 or 50 <= number < 70
    return 1, {
        name: 0.0 if everything or (number < 100 and dice.random() < 0.1) else v for name, v in row.items()
    }


def spikes(dice, row, number):
    return 1, {
        name: value * 50 if number < 100 and dice.random() < 0.05 else value for name, value in row.items()
    }


def enter_lab_work(engine, dice):
    drawn = engine.time - dice.random() * 20 * engine.period
    if engine.file.lab:
        engine.add_lab_sample(drawn, {name: dice.choice([0.0, 1.0]) for name in engine.file.lab})
    if engine.plan.volume:
        engine.add_addition(drawn, dice.choice([0.01, -0.01]))


@pytest.mark.parametrize("hardship", [gaps, uneven_steps, zeros, spikes])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_contract(scenario, hardship):
    engine, twin, time, had_value = Engine.from_file(EXAMPLES / f"{scenario}.toml"), None, 0.0, set()
    dice = random.Random(1)
    for number, row in enumerate(recording(scenario)):
        periods, readings = hardship(dice, row, number)
        time += periods * engine.period
        if number % 30 == 29:
            for each in filter(None, (engine, twin)):
                enter_lab_work(each, random.Random(number))
        if number == 89:
            engine.take_events()
            twin = resumed(engine)
        states = [(node.saved.state, dump_state(node.saved.state)) for node in engine._parts.blocks.values()]
        cycle = engine.step(time, readings)
        assert [dump_state(state) for state, _ in states] == [before for _, before in states], (
            "a state was changed"
        )
        assert not [alarm.cause for alarm in engine.alarms if alarm.name.endswith(".failed")]
        json.dumps(cycle.values, allow_nan=False)
        had_value |= {name for name, value in cycle.values.items() if value is not None and number >= 100}
        if twin:
            assert twin.step(time, readings) == cycle
    for name in engine.file.estimators:
        assert any(signal.startswith(f"{name}.") for signal in had_value), f"{name} never recovered"
