import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dilutio.core.errors import InputError
from dilutio.core.settings import Context, validate
from dilutio.model import Model, Network
from dilutio.model.steady_state import Chemostat, Conditions


def chemostat(species="XS", **reactions):
    table = {
        "species": {name: {} for name in species},
        "reactions": {name: {"rate": rate, "yields": yields} for name, (rate, yields) in reactions.items()},
    }
    return Chemostat(Network(validate(Model, table, Context())))


GROWTH = {"X": 1, "S": -2}
ANDREWS = chemostat(growth=("haldane(S, 0.03, 2) * X", GROWTH))
MONOD = chemostat(growth=("mu * monod(S, Ks) * X", GROWTH), death=("K * X", {"X": -1}))


def test_andrews_has_a_stable_point_and_a_saddle_and_may_wash_out():
    stable, saddle = ANDREWS.steady_states(0.333, Conditions({"S": 5}))
    assert stable.concentrations == pytest.approx([2.492483, 0.015034], abs=1e-6)
    assert saddle.concentrations == pytest.approx([0.504514, 3.990972], abs=1e-6)
    assert stable.stable
    assert not saddle.stable
    assert ANDREWS.washout(0.333, Conditions({"S": 5})).stable
    assert not ANDREWS.washout(0.2, Conditions({"S": 5})).stable
    assert ANDREWS.steady_states(0.81, Conditions({"S": 5})) == []


def test_linearisation_matches_the_thesis():
    state = MONOD.steady_state(0.911, Conditions({"S": 3}, {"mu": 1.076, "Ks": 0.00748, "K": 0.117}))
    assert state.concentrations == pytest.approx([1.2583, 0.1602], abs=1e-4)
    assert state.jacobian == pytest.approx(np.array([[0, 0.36021], [-2.056, -1.63141]]), abs=1e-5)
    assert state.by_dilution == pytest.approx([-1.2583, 2.8398], abs=1e-4)


@settings(max_examples=40)
@given(st.floats(-3, 0.3), st.floats(-4, 0), st.floats(0, 0.2), st.floats(0.05, 1), st.floats(0.1, 1))
def test_monod_with_death_and_recycle_follows_the_closed_form(log_d, log_ks, death, cells, solutes):
    dilution, ks = 10**log_d, 10**log_ks
    conditions = Conditions({"S": 5}, {"mu": 1, "Ks": ks, "K": death}, {"X": cells, "S": solutes})
    growth = cells * dilution + death
    state = MONOD.steady_state(dilution, conditions)
    if growth > 5 / (solutes * ks + 5):
        assert state is None
    else:
        substrate = ks * growth / (1 - growth)
        biomass = 0.5 * dilution * (5 - solutes * substrate) / growth
        assert state.concentrations == pytest.approx([biomass, substrate], rel=1e-6)
        assert state.stable


def test_of_two_competitors_the_one_that_needs_less_substrate_stays():
    rivals = chemostat(
        "XZS", a=("monod(S, 1) * X", GROWTH), b=("monod(S, 1.02) * Z", {"Z": 1, "S": -2})
    ).steady_state(0.5, Conditions({"S": 5}))
    assert rivals.concentrations == pytest.approx([2, 0, 1])
    assert rivals.stable


def test_cells_counted_in_billions_a_product_and_an_inert_species():
    cells = chemostat("XSPN", growth=("haldane(S, 0.03, 2) * X", {"X": 1, "S": -2e-9, "P": 1e-9}))
    state = cells.steady_state(0.333, Conditions({"S": 5}))
    assert state.concentrations == pytest.approx([2.492483e9, 0.015034, 2.492483, 0], rel=1e-4, abs=1e-9)


def test_biomass_in_the_feed_never_washes_out():
    conditions = Conditions({"S": 5, "X": 0.1})
    biomass, substrate = ANDREWS.steady_state(2.0, conditions).concentrations
    assert biomass + substrate / 2 == pytest.approx(2.6)
    assert ANDREWS.washout(2.0, conditions) is None


def test_what_is_missing_is_named():
    with pytest.raises(InputError, match="mu, Ks, K"):
        MONOD.steady_state(0.1, Conditions({"S": 3}))
    with pytest.raises(InputError, match=r"reactions\.growth\.rate"):
        chemostat(growth=(None, GROWTH))
