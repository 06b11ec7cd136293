"""The growth curve, learnt on line from substrate alone."""

import pytest

from dilutio import Engine, InputError
from tests.support import cultures, scores
from tests.support.cultures import example, run


@pytest.mark.parametrize("seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("growth", [cultures.haldane, cultures.monod])
@pytest.mark.parametrize("guess", [0.5, 1.5])
def test_it_learns_the_curve_and_the_biomass_from_wrong_guesses(growth, guess, seeds):
    curve, biomass = scores.curve(seeds, guess, growth)
    assert curve <= 0.015
    assert biomass <= 0.1


def test_it_starts_on_the_monod_guess_and_is_unsure_until_the_substrate_returns():
    cycles = run(example("growth_curve"), cultures.pulsed_chemostat(0))
    assert cycles[0].values["curve.mu_6"] == pytest.approx(0.5 * 2.5 / (2 + 2.5))
    assert cycles[10].quality("curve.X") == cycles[10].quality("curve.mu_6") == "uncertain"
    assert cycles[55].values["curve.X_sd"] > 5 * cycles[90].values["curve.X_sd"]
    assert cycles[90].quality("curve.X") == "good"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("highest", 'substrate = "s"\nhighest', "substrate: s is no species.*Did you mean S"),
        ("highest", 'reaction = "grow"\nhighest', "Did you mean growth"),
        ("measurements.S = {", 'measurements.S = { of = "X",', "must include S"),
    ],
)
def test_a_wrong_setting_is_explained(old, new, message):
    with pytest.raises(InputError, match=message):
        Engine(example("growth_curve", (old, new)))
