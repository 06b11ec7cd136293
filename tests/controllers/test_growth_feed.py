"""A fed-batch at a set growth rate, up to its volume limit."""

import numpy as np
import pytest

from dilutio import Engine
from plant_sim import Plant
from tests.support.engines import active
from tests.support.needs import EXAMPLES


def test_it_holds_the_growth_rate_despite_a_wrong_yield_and_stops_at_the_volume_limit():
    engine = Engine.from_file(EXAMPLES / "growth_feed.toml")
    plant, rows = (
        Plant.from_file(EXAMPLES / "plants" / "growth_feed.toml", overrides={"plant.duration": "30 h"}),
        [],
    )
    while not plant.finished:
        readings = {"CER": plant.readings["CER"].value, "F": plant.readings["FeedFlow"].value}
        plant.advance({"FeedSetpoint": engine.step(plant.time, readings).command})
        rows.append((plant.time, plant.truth["mu"], plant.truth["V"]))
    time, growth, volume = np.array(rows).T
    assert growth[(time > 6) & (time < 20)] == pytest.approx(0.12, rel=0.03)
    assert volume.max() == pytest.approx(1.8, abs=0.001)
    assert "actuator.volume" in active(engine)
