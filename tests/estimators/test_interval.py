"""The interval observer never leaves the truth outside its bounds, and says when it is lied to."""

import json
import random

import pytest

from dilutio import Engine, InputError
from tests.support import cultures, scores
from tests.support.cultures import example, run
from tests.support.scores import METHODS, violations, width

FILE = example("denitrification")


@pytest.mark.parametrize("seeds", [4, pytest.param(200, marks=pytest.mark.slow)])
def test_contraction_meets_its_widths(seeds):
    outside, substrate, product = scores.enclosure("contraction", seeds)
    assert outside == 0
    assert substrate <= 4.5
    assert product <= 2.8


@pytest.mark.parametrize(("seeds", "days"), [(1, 5), pytest.param(5, 30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("flow", ["ahead", "behind"])
@pytest.mark.parametrize("method", METHODS)
def test_no_violation_with_every_error_at_its_bound(method, flow, seeds, days):
    assert scores.enclosure(method, seeds, extreme=True, flow=flow, days=days)[0] == 0


def test_each_method_is_tighter_than_the_one_before():
    outside, substrate, product = zip(
        *(scores.enclosure(method, 1, days=8) for method in METHODS), strict=True
    )
    assert not any(outside)
    assert list(substrate) == sorted(set(substrate), reverse=True)
    assert list(product) == sorted(set(product), reverse=True)


@pytest.mark.parametrize("method", METHODS)
def test_no_violation_through_lost_readings_and_long_gaps(method):
    rng, moments = random.Random(5), cultures.denitrification(5, extreme=True, days=8)
    kept = [m for k, m in enumerate(moments) if not 300 < k < 700 and (k < 2 or rng.random() < 0.7)]
    kept[1:] = [
        m._replace(readings=m.readings | {rng.choice(["X", "ratio", "ratio"]): None}) for m in kept[1:]
    ]
    pairs = [
        pair for pair in zip(kept, run(FILE + METHODS[method], kept), strict=True) if pair[1].values["X"]
    ]
    assert len(pairs) > 400
    assert all(
        c.values[f"bounds.{n}_low"] <= m.truth[n] <= c.values[f"bounds.{n}_high"]
        for m, c in pairs
        for n in "SP"
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_bad_ratio_raises_an_alarm_and_the_bounds_recover(method):
    moments = cultures.denitrification(1, days=6)
    faulty = [
        m._replace(readings=m.readings | {"ratio": 0.05}) if 400 <= k < 430 else m
        for k, m in enumerate(moments)
    ]
    cycles, sound = (run(FILE + METHODS[method], fed) for fed in (faulty, moments))
    alarms = [(k, e.kind) for k, c in enumerate(cycles) for e in c.events if "bounds.empty" in str(e)]
    assert alarms == [(400, "alarm_raised"), (435, "alarm_cleared")]
    assert violations(moments, cycles) == 1  # the alarm
    assert (cycles[420].quality("bounds.S_high"), cycles[440].quality("bounds.S_high")) == (
        "uncertain",
        "good",
    )
    assert width(cycles[-100:], "S") < 1.25 * width(sound[-100:], "S")


def test_a_false_start_is_reported_until_it_has_washed_out():
    moments = cultures.denitrification(1, days=16)
    cycles = run(example("denitrification", ("[0, 20]", "[70, 75]")), moments)
    assert any(event.kind == "alarm_raised" for event in cycles[0].events)
    assert violations(moments[-200:], cycles[-200:]) == 0


FED_BATCH = """
    reactor = { name = "r", period = "6 min" }
    tags = { CER = {}, F = {}, V = {} }
    [model]
    initial_volume = 1
    feeds.f = { flow = "F", concentrations.S = 100 }
    species = { X.initial_range = [0.4, 0.6], S.initial_range = [7.9, 8.1] }
    reactions.growth = { yields = { X = 1, S = -2 }, gases.CO2 = 0.6 }
    [estimators.bounds]
    kind = "interval"
    gases.CO2 = { signal = "CER", relative_error = 0.02, slope = 0.1 }
    dilution.relative_error = 0.005
"""


@pytest.mark.parametrize("flow", ["ahead", "behind", "smooth"])
@pytest.mark.parametrize("bias", [0.98, 1.02])
def test_a_fed_batch_is_enclosed_from_a_biased_gas_rate(flow, bias):
    moments = [
        m._replace(readings=m.readings | {"CER": bias * 0.6 * m.truth["mu"] * m.truth["X"]}, samples=())
        for m in cultures.fed_batch(0, flow=flow)
    ]
    cycles = run(FED_BATCH, moments)
    assert violations(moments, cycles, "XS") == 0
    assert width(cycles[-1:], "X") < 0.15 * moments[-1].truth["X"]


@pytest.mark.parametrize("method", METHODS)
def test_a_bolus_moves_the_bounds_and_a_withdrawal_does_not(method):
    engine = Engine(FILE.replace('period = "10 min"', 'period = "10 min"\nvolume = 1') + METHODS[method])
    still = {"X": 5, "D": 0, "S_in": 50}
    engine.step(0, still)
    engine.add_addition(0.1, 1.0, {"S": 100, "X": 5})
    engine.add_addition(0.1, -0.5)
    values = engine.step(0.1, still).values
    assert [values[f"bounds.{name}"] for name in ("S_low", "S", "S_high")] == pytest.approx(
        [50, 55, 60], abs=0.1
    )


@pytest.mark.parametrize(
    ("before", "after"), [(m, m) for m in METHODS] + [("bundle", "contraction"), ("contraction", "bundle")]
)
def test_it_goes_on_from_a_checkpoint(before, after):
    moments, first, second = (
        cultures.denitrification(2, days=1),
        Engine(FILE + METHODS[before]),
        Engine(FILE + METHODS[after]),
    )
    for moment in moments[:70]:
        first.step(moment.time, moment.readings)
    second.restore(json.loads(json.dumps(first.checkpoint())))
    kept, resumed = ([engine.step(m.time, m.readings) for m in moments[70:]] for engine in (first, second))
    assert violations(moments[70:], resumed) == 0
    assert (kept[-1].values == resumed[-1].values) == (before == after)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", initial_range = [0, 20]", "", "needs model.species.S.initial_range"),
        ("feed.P", "feed.X", "feed.X: X has no feed"),
        ("measured.X =", "# ", "cannot infer X or S or P"),
        ('ratio = { signal = "ratio"', 'method = "bundle"\n#', '"bundle" needs a ratio'),
        ("relative_error = 0.02", "relative_error = 2", "relative_error: must be less than 1"),
        ('signal = "X"', 'signal = "D"', "1/h, which cannot be converted to g/L"),
    ],
)
def test_a_wrong_setting_is_explained(old, new, message):
    with pytest.raises(InputError, match=message):
        Engine(example("denitrification", (old, new)))
