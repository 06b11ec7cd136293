"""The asymptotic and the closed-loop observer, against conserved mass and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dilutio import Engine, InputError
from plant_sim import Plant
from tests.support import cultures, scores
from tests.support.cultures import example, rmse, run


def reactor(flows="", substrate="initial = 10", biomass="", block='measured.X = "X"'):
    return f"""
        reactor = {{ name = "r", period = "1 h", volume = 1 }}
        tags = {{ X.unit = "g/L", Q.unit = "g/L/h" }}
        [model]
        {flows}
        species = {{ X = {{ {biomass} }}, S = {{ {substrate} }} }}
        reactions.growth = {{ yields = {{ X = 1, S = -2 }}, gases.CO2 = 0.5 }}
        [estimators.balance]
        kind = "asymptotic"
        {block}
    """


def test_a_batch_conserves_mass_and_gives_nothing_negative():
    engine = Engine(reactor())
    levels = [engine.step(t, {"X": x}).values["balance.S"] for t, x in enumerate((1, 3, 6, 6.1))]
    assert levels == pytest.approx([10, 6, 0, 0])


@pytest.mark.parametrize("dt", [1e-3, 1.0, 500.0])
def test_a_chemostat_forgets_the_start_at_the_dilution_rate(dt):
    engine = Engine(reactor("dilution = 0.1", "initial = 5, feed = 10"))
    for k in range(4):
        level = engine.step(k * dt, {"X": 4}).values["balance.S"]
        assert level == pytest.approx(2 + 3 * math.exp(-0.1 * k * dt))


def test_a_chemostat_without_an_initial_value_starts_at_its_steady_state():
    assert Engine(reactor("dilution = 0.1", "feed = 10")).step(0, {"X": 4}).values[
        "balance.S"
    ] == pytest.approx(2)


def test_the_balance_goes_on_while_the_probe_is_away():
    engine = Engine(reactor("dilution = 0.1", "initial = 5, feed = 10"))
    levels = [engine.step(t, {"X": 4} if t in (1, 11) else {}).values["balance.S"] for t in range(12)]
    assert levels[0] is levels[10] is None
    assert levels[11] == pytest.approx(2 + 3 * math.exp(-1))


def test_a_fed_batch_conserves_mass_through_a_bolus_and_a_withdrawal():
    text = reactor("initial_volume = 1\nfeeds.f = { flow = 0.1, concentrations.S = 100 }").replace(
        ", volume = 1", ""
    )
    engine = Engine(text)
    engine.step(0, {"X": 1})
    assert engine.step(5, {"X": 4}).values["balance.S"] == pytest.approx((12 + 50) / 1.5 - 8)
    engine.add_addition(5, 0.5, {"S": 20, "X": 1})
    engine.add_addition(5, -1.0)
    assert engine.step(5 + 1e-9, {"X": 3.25}).values["balance.S"] == pytest.approx((62 + 11) / 2 - 6.5)


def test_a_bolus_that_is_entered_late_has_been_washed_out_since():
    def level(entered):
        engine = Engine(reactor("dilution = 0.1", "initial = 5, feed = 10"))
        for t in range(10):
            if t == entered:
                engine.add_addition(2, 0.25, {"S": 50})
            values = engine.step(t, {"X": 4}).values
        return values["balance.S"]

    bolus = 0.2 * (50 - (10 + 3 * math.exp(-0.2)))
    assert level(2) == pytest.approx(level(8)) == level(None) + bolus * math.exp(-0.7)


def test_a_gas_rate_and_a_gas_outflow_count_with_their_signs():
    engine = Engine(reactor("", 'initial = 10, gas_outflow = "Q / 5"', "initial = 1", 'gases.CO2 = "Q"'))
    engine.step(0, {"Q": 0.0})
    values = engine.step(2, {"Q": 1.0}).values
    assert (values["balance.X"], values["balance.S"]) == pytest.approx((1 + 2, 10 - 4 - 0.2))


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(0, 1000))
def test_any_network_in_any_units_is_inferred_from_as_many_species_as_reactions(reactions, seed):
    rng, names = np.random.default_rng(seed), [f"A{i}" for i in range(reactions + 3)]
    scales = 10.0 ** rng.integers(-6, 10, len(names))
    yields = rng.uniform(-1, 1, (len(names), reactions)) * scales[:, None]
    measured = names[: reactions + 1]
    lines = ['reactor = { name = "r", period = "1 h" }', 'estimators.balance.kind = "asymptotic"']
    lines += [f'tags.{name} = {{}}\nestimators.balance.measured.{name} = "{name}"' for name in measured]
    for name, scale, row in zip(names, scales, yields, strict=True):
        lines += [f"model.species.{name}.initial = {10 * scale}"]
        lines += [f"model.reactions.r{j}.yields.{name} = {k}" for j, k in enumerate(row)]
    engine = Engine("\n".join(lines))
    for time in range(3):
        truth = dict(zip(names, 10 * scales + time * yields @ rng.random(reactions), strict=True))
        values = engine.step(time, {name: truth[name] for name in measured}).values
        assert [values[f"balance.{name}"] for name in names[-2:]] == pytest.approx(
            [truth[n] for n in names[-2:]]
        )


def test_the_example_follows_its_plant_from_gases_alone():
    engine = Engine(example("asymptotic"))
    plant = Plant.from_file(cultures.EXAMPLES / "plants/asymptotic.toml")
    while plant.time < 19.9:
        nodes = (("OUR", "OUR"), ("CER", "CER"), ("F", "FeedFlow"))
        values = engine.step(plant.time, {tag: plant.readings[node].value for tag, node in nodes}).values
        for name in "XSP":
            assert values[f"balance.{name}"] == pytest.approx(plant.truth[name], abs=0.3)
        plant.advance({})


def test_the_ratio_corrects_a_feed_that_is_off():
    balance, corrected = scores.correction(2)
    assert balance == pytest.approx(5, abs=0.1)
    assert corrected <= 2.0


@pytest.mark.parametrize("gains", ["S = 1e9", "S = 1e9, P = 1e9", "P = 1e9"])
def test_no_gain_makes_the_correction_overshoot(gains):
    engine = Engine(example("closed_loop", ('S = "100 / 24"', gains)))
    for k, ratio in enumerate((0.5, 0.6, 0.2, 0.7, 0.0, 1.0, 1.05, 0.4)):
        values = engine.step(30.0 * k, {"X": 5, "ratio": ratio, "D": 0.0, "S_in": 50}).values
        if 0 < k < 4:
            assert values["corrected.S"] / (values["corrected.S"] + values["corrected.P"]) == pytest.approx(
                ratio
            )
        assert values["corrected.S"] >= 0


def test_a_slow_ratio_corrects_as_much_as_a_fast_one():
    moments = cultures.denitrification(2, offset=5, days=12)
    slow = [m._replace(readings=m.readings | {"ratio": None}) if k % 6 else m for k, m in enumerate(moments)]
    fast, hourly = (
        rmse(moments, run(example("closed_loop"), fed), "corrected.S", "S", 120) for fed in (moments, slow)
    )
    assert hourly == pytest.approx(fast, rel=0.1)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "asymptotic",
            'O2 = "OUR", ',
            "",
            "cannot infer X or S or P: .* tell 1 of the model's 2 reaction rates",
        ),
        ("asymptotic", 'O2 = "OUR"', 'o2 = "OUR"', "gases.o2: .*Did you mean O2"),
        ("asymptotic", ", initial = 10", "", "needs model.species.S.initial"),
        ("asymptotic", "S = -2 ", 'S = "-2 * X" ', "needs constant yields"),
        ("asymptotic", 'gases = { O2 = "', 'measured.Z = "F"\ngases = { O2 = "', "Z is no species"),
        ("closed_loop", "[tags]\nX =", "[lab.X]\n[tags]\nY =", "X is a lab value"),
        (
            "closed_loop",
            '["S", "P"]',
            '["S", "X"]',
            "ratio.of: must be two of the species estimated here: S, P",
        ),
        ("closed_loop", "gains = { S", "gains = { X", "gains.X: must be one of the ratio's S and P"),
    ],
)
def test_a_wrong_setting_is_explained(name, old, new, message):
    with pytest.raises(InputError, match=message):
        Engine(example(name, (old, new)))
