"""The Kalman filter: its accuracy, its theory, its outliers and its settings."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dilutio import Engine, InputError
from tests.support import cultures, scores
from tests.support.cultures import example, rmse, run

SEEDS = [2, pytest.param(20, marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("flow", ["behind", "ahead"])
@pytest.mark.parametrize("plant", scores.CHEMOSTATS)
@pytest.mark.parametrize(
    ("variant", "biomass", "growth"), [("no kinetics", 0.15, 0.015), ("mu_max estimated", 0.055, 0.006)]
)
def test_accuracy_in_a_chemostat(plant, variant, biomass, growth, flow, seeds):
    score = scores.kalman_in_chemostat(plant, variant, seeds, flow)
    assert score.biomass <= biomass
    assert score.growth <= growth
    assert score.coverage >= 0.8


@pytest.mark.parametrize("seeds", [6, SEEDS[1]])
@pytest.mark.parametrize("flow", ["behind", "ahead", "smooth"])
@pytest.mark.parametrize("plant", scores.FED_BATCHES)
def test_accuracy_in_a_fed_batch_with_late_samples(plant, flow, seeds):
    score = scores.kalman_in_fed_batch(plant, seeds, flow)
    assert score.biomass <= 0.26
    assert score.growth <= 0.008
    assert score.coverage >= 0.8


def batch(block, *, rate="", species="", tags="", biomass="initial = 1, initial_sd = 0.1"):
    return f"""
        reactor = {{ name = "r", period = "6 min", volume = 0.014 }}
        [tags]
        X = {{ unit = "g/L" }}
        {tags}
        [model.species]
        X = {{ {biomass} }}
        {species}
        [model.reactions.growth]
        yields = {{ X = 1{", S = -2" if species else ""} }}
        {rate and f'rate = "{rate}"'}
        [estimators.filter]
        kind = "kalman"
        {block}
    """


WATCHED = batch("measurements.X = { sd = 0.01 }")


def test_a_linear_model_gives_the_textbook_filter():
    engine = Engine(batch("measurements.X.sd = 0.05\nspecies_noise = 0", rate="0.2 * X"))
    mean, variance, time = 1.0, 0.01, 0.0
    for dt, reading in ((0.0, 1.1), (0.1, 1.05), (0.7, 1.3), (0.001, 1.2), (3.0, 2.2)):
        mean, variance, time = mean * math.exp(0.2 * dt), variance * math.exp(0.4 * dt), time + dt
        gain = variance / (variance + 0.05**2)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        values = engine.step(time, {"X": reading}).values
        assert (values["filter.X"], values["filter.X_sd"]) == pytest.approx(
            (mean, math.sqrt(variance)), rel=1e-3
        )
    assert values["filter.mu"] == pytest.approx(0.2)


@pytest.mark.parametrize("dt", [0.1, 5.0, 40.0])
def test_a_stiff_law_is_integrated_at_any_step(dt):
    engine = Engine(
        batch("measurements.X.sd = 1", rate="0.5 * monod(S, 0.001) * X", species="S.initial = 20")
    )
    times = np.arange(0, 40.01, dt)

    def slope(t, y):
        rate = 0.5 * y[1] / (0.001 + abs(y[1])) * y[0]
        return rate, -2 * rate

    exact = solve_ivp(slope, (0, 40.01), (1, 20), "LSODA", times, rtol=1e-9, atol=1e-10).y
    for time, biomass, substrate in zip(times, *exact, strict=True):
        values = engine.step(time, {}).values
        assert values["filter.X"] == pytest.approx(biomass, rel=0.01)
        assert 0 <= values["filter.S"] == pytest.approx(substrate, abs=0.1)


def test_doubling_every_hour_is_a_growth_rate_of_ln_2():
    engine = Engine(WATCHED)
    cycles = [engine.step(k / 10, {"X": 2 ** (k / 10)}) for k in range(31)]
    assert cycles[-1].values["filter.mu"] == pytest.approx(math.log(2), rel=0.005)


def test_a_bolus_of_water_dilutes_and_a_withdrawal_does_not():
    engine = Engine(WATCHED)
    for k in range(31):
        before = engine.step(k / 10, {"X": math.exp(0.03 * k)}).values
    engine.add_addition(3.0, 0.001)
    engine.add_addition(3.0, -0.005)
    after = engine.step(3.000001, {}).values
    assert after["filter.X"] == pytest.approx(before["filter.X"] * 14 / 15, rel=1e-4)
    assert after["filter.mu"] == pytest.approx(before["filter.mu"], rel=1e-4)


def test_a_spike_is_left_out_and_flagged():
    engine = Engine(WATCHED)
    cycles = [engine.step(k / 10, {"X": reading}) for k, reading in enumerate((1, 1, 50, 1))]
    assert [c.values["filter.X"] for c in cycles] == pytest.approx([1] * 4, abs=0.03)
    assert [c.quality("filter.X") for c in cycles] == ["good", "good", "uncertain", "good"]
    assert cycles[-1].values["filter.rejected"] == 1


@pytest.mark.parametrize(("before", "after"), [(1, 5), (1, 0), (0, 1), (1, 1e4)])
def test_the_gate_cannot_lock_the_filter_out(before, after):
    engine = Engine(batch("measurements.X = { relative_sd = 0.01, sd = 1e-4 }", biomass=""))
    for k in range(60):
        values = engine.step(k / 10, {"X": before if k < 30 else after}).values
        if k == 32:
            assert [alarm.name for alarm in engine.alarms] == ["filter.X_disagrees"]
        if k >= 33:
            assert values["filter.X"] == pytest.approx(after, rel=0.02, abs=0.002)
    assert values["filter.rejected"] <= 4
    assert not any(alarm.active for alarm in engine.alarms)


@pytest.mark.parametrize("wild", [1e30, 1e160, 1e300, -1e300])
def test_the_filter_outlives_absurd_readings(wild):
    engine = Engine(WATCHED)
    for k in range(60):
        cycle = engine.step(k / 10, {"X": wild if 10 <= k < 20 else 1.0})
        assert cycle.quality("filter.X") != "bad"
    assert cycle.values["filter.X"] == pytest.approx(1, abs=0.02)


def test_a_held_reading_counts_once():
    engine = Engine(batch("measurements.X.sd = 0.1\nspecies_noise = 0", rate="0 * X"))
    sds = [engine.step(k / 10, {} if k else {"X": 1.0}).values["filter.X_sd"] for k in range(8)]
    assert sds == pytest.approx([0.1 / math.sqrt(2)] * 8)


def test_sensors_at_different_rates_each_help():
    both = example("kalman", ("[tags]", '[tags]\nX = { unit = "g/L" }')) + "measurements.X = { sd = 0.02 }"
    moments = cultures.stepped_chemostat(0, cultures.weakening(24))
    slow = [
        m._replace(readings=m.readings | ({} if k % 30 else {"X": m.truth["X"]}))
        for k, m in enumerate(moments)
    ]
    alone = rmse(moments, run(example("kalman"), moments), "filter.X", "X")
    assert rmse(moments, run(both, slow), "filter.X", "X") < alone / 5


def test_nothing_is_negative_in_starvation_and_the_biomass_stays_right():
    moments = cultures.chemostat(cultures.monod, [0.0] * 150, (2, 3), 2, lambda x, s: {"S": s})
    noise = np.random.default_rng(1).normal(0, 0.05, len(moments))
    moments = [
        m._replace(readings={"S": m.truth["S"] + e, "D": 0}) for m, e in zip(moments, noise, strict=True)
    ]
    for variant in scores.VARIANTS:
        cycles = run(scores.chemostat_file(variant, guess=2), moments)
        assert min(c.values[f"filter.{name}"] for c in cycles for name in ("X", "S", "mu")) >= 0
        assert cycles[-1].values["filter.X"] == pytest.approx(3.5, abs=0.25)


def test_no_growth_rate_under_the_detection_limit():
    engine = Engine(batch("measurements.X.sd = 0.001\ndetection_limit = 0.05", biomass=""))
    assert engine.step(0, {}).values["filter.X"] is None
    assert [alarm.name for alarm in engine.alarms if alarm.name.startswith("filter")] == ["filter.no_start"]
    cycles = [engine.step(k / 10, {"X": 0.02 * math.exp(0.03 * k)}) for k in range(1, 60)]
    assert all((c.values["filter.mu"] is None) == (c.values["filter.X"] <= 0.05) for c in cycles)
    assert cycles[-1].values["filter.mu"] == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("gap", [10.0, 200.0, 1e5])
def test_it_recovers_from_a_gap_of_any_length(gap):
    engine = Engine(WATCHED)
    for k in range(20):
        engine.step(k / 10, {"X": math.exp(0.05 * k)})
    for k in range(30):
        cycle = engine.step(gap + k / 10, {"X": 4.0})
        assert cycle.quality("filter.X") != "bad"
    assert (cycle.values["filter.X"], cycle.values["filter.mu"]) == pytest.approx((4, 0), abs=0.02)


def test_a_law_may_read_signals_and_says_where_it_has_no_value():
    engine = Engine(batch("measurements.X.sd = 1", rate="0.1 * sqrt(T - 20) * X", tags="T = {}"))
    engine.step(0, {"T": 24})
    assert engine.step(1, {"T": 29}).values["filter.X"] == pytest.approx(math.exp(0.3), rel=1e-3)
    assert engine.step(2, {"T": 19}).values["filter.X"] is None
    assert any("has no value at X = 1.35" in alarm.cause for alarm in engine.alarms)
    assert engine.step(3, {"T": 20}).values["filter.X"] == pytest.approx(math.exp(0.3), rel=1e-3)


def test_two_unknown_rates_follow_from_two_gases():
    from plant_sim import Plant

    block = 'kind = "kalman"\nmeasurements.OUR = { of = "O2", relative_sd = 0.01, sd = 0.001 }\n'
    block += 'measurements.total = { signal = "CER * model.volume", of = "CO2 * model.volume", relative_sd = 0.01 }'
    engine = Engine(example("asymptotic") + "[estimators.filter]\n" + block)
    plant = Plant.from_file(cultures.EXAMPLES / "plants/asymptotic.toml")
    while plant.time < 15:
        readings = {
            tag: plant.readings[node].value
            for tag, node in (("OUR", "OUR"), ("CER", "CER"), ("F", "FeedFlow"))
        }
        values, truth = engine.step(plant.time, readings).values, dict(plant.truth)
        plant.advance({})
    assert [values["filter.X"], values["filter.P"]] == pytest.approx([truth["X"], truth["P"]], rel=0.05)
    assert values["filter.respiration_rate"] == pytest.approx(truth["respiration"], rel=0.03)


def test_a_checkpoint_of_other_states_starts_afresh():
    engine = Engine(scores.chemostat_file("kinetics"))
    engine.step(0, {"S": 3, "D": 0.1})
    other = Engine(scores.chemostat_file("no kinetics"))
    other.restore(json.loads(json.dumps(engine.checkpoint())))
    cycle = other.step(0.1, {"S": 3, "D": 0.1})
    assert cycle.values["filter.X"] == 2.6
    assert any("starts afresh" in event.message for event in cycle.events)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("kalman", "{ sd = 0.05 }", "{}", "measurements.S: needs its noise"),
        ("kalman", "measurements.S", "measurements.D", '"D" names no species, gas or reaction'),
        ("kalman", "estimate.mu_max = {}", "measurements.X.sd = 1", '"X" is no signal'),
        (
            "kalman",
            "estimate.mu_max = {}",
            'measurements.D = { sd = 1, of = "S * gain" }',
            "gain.* is no signal",
        ),
        ("kalman", "estimate.mu_max", "estimate.mumax", "Did you mean mu_max"),
        (
            "kalman",
            "estimate.mu_max = {}",
            "estimate.Ks = {}\nkinetics = false",
            "not depend on the parameter Ks",
        ),
        ("kalman", "estimate.mu_max = {}", "yield_factors = true", "need a measurement of the biomass"),
        ("kalman", ", initial = 2.6", "", "needs model.species.X.initial"),
        ("fedbatch", "X = 1, S = -2", "X = 0.5, S = -1", "which species carries model.reactions.growth"),
        ("fedbatch", "S = { sd", 'S = { signal = "S * V", sd', "mixes lab values with other signals"),
        ("fedbatch", 'X = { unit = "g/L"', 'X = { unit = "OD"', "OD cannot be converted to g/L"),
        ("fedbatch", "[model.species]", "[model.species]\nmu.initial = 0", "two outputs called mu"),
        (
            "fedbatch",
            "[model.species]",
            "[model.species]\n" + "".join(f"A{i}.initial = 0\n" for i in range(40)),
            "45 states",
        ),
    ],
)
def test_a_wrong_setting_is_explained(name, old, new, message):
    with pytest.raises(InputError, match=message):
        Engine(example(name, (old, new)))
