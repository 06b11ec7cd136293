"""Fits to data whose truth is known in closed form or from another integrator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from dilutio.core.expressions import FUNCTIONS, LAWS, parse
from dilutio.studies.fit import Batch, fit
from dilutio.studies.fit.symbolic import casadi, symbolic
from tests.support import haldane

HEAD = '[reactor]\nname = "r"\nperiod = "1 min"\n'


def write(folder, text):
    (path := folder / "reactor.toml").write_text(HEAD + text, encoding="utf-8")
    return path


def values(result):
    return {name: found.value for name, found in result.parameters.items()}


FORMULAS = [
    *(f"{name}({', '.join('abc'[:least])})" for name, (_, least, _) in FUNCTIONS.items()),
    *(f"{name}({', '.join('abc'[: len(arguments)])})" for name, (arguments, _) in LAWS.items()),
    *("-a + +b - c / a", "(-a)^2 * b^c", "a if a < b <= c else -b", "not a > b or b != c and a >= c"),
    *("default(a / (b - b), c)", "default(a, c)", "max(a, b, c)", "a == a"),
]


@settings(max_examples=15)
@given(st.fixed_dictionaries(dict.fromkeys("abc", st.floats(0.01, 10))))
def test_every_formula_means_the_same_to_the_integrator(point):
    for formula in map(parse, FORMULAS):
        found = float(symbolic(formula.tree, lambda name: casadi.SX(point[name])))
        assert found == pytest.approx(formula(point), rel=1e-12, abs=1e-12), formula


def test_exact_data_give_the_exact_parameters_from_far_off(tmp_path):
    guess = {"mu_max": 3, "Ks": 0.1, "Ki": 100, "Y": 0.1, "alpha": 2, "K": 0.2}
    result = fit(haldane.reactor(tmp_path, guess=guess), haldane.batches(4, noise=0), cross_validate=False)
    assert values(result) == pytest.approx(haldane.TRUTH, rel=1e-3)


def test_errors_that_are_not_stated_are_estimated_for_each_signal(tmp_path):
    batches = haldane.batches(14)
    stated = fit(haldane.reactor(tmp_path), batches, cross_validate=False)
    estimated = fit(haldane.reactor(tmp_path, fit=""), batches)
    for name, (value, sd, _, _) in stated.parameters.items():
        assert abs(value - haldane.TRUTH[name]) < 3.5 * sd
        assert estimated.parameters[name][:2] == (
            pytest.approx(value, abs=0.5 * sd),
            pytest.approx(sd, rel=0.2),
        )
    for name, own in estimated.signals.items():
        assert own.rmse < own.left_out_refitted < 1.15 * haldane.SD[name]
    assert stated.sigma == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_stiff_fed_batch_with_units_gaps_and_a_gas_rate(tmp_path):
    file = write(
        tmp_path,
        """
        [constants]
        S_feed = 100
        [tags]
        F = { unit = "mL/min" }
        CO2 = {}
        [lab]
        X = { unit = "mg/L" }
        [signals]
        cer = "2 * CO2"
        [model]
        initial_volume = 1
        feeds.sugar = { flow = "F", concentrations = { S = "S_feed" } }
        species = { X = {}, S = { initial = 2 } }
        parameters = { mu = 0.3, Y = 0.4, k = 1, Ks = 1e-4 }
        [model.reactions.growth]
        rate = "mu * monod(S, Ks) * X"
        yields = { X = 1, S = "-1 / Y" }
        gases = { carbon = "k" }
        [fit]
        parameters = ["mu", "Y", "k"]
        measured = { X = { relative_sd = 0.02 }, cer = "carbon * model.volume" }
        """,
    )
    times = np.arange(0, 12.5, 0.5)

    def batch(strength):
        def rates(time, state):
            biomass, substrate, volume = state
            flow, growth = 0.03 * (time > 6), 0.4 * substrate / (1e-4 + substrate) * biomass
            dilution = flow / volume
            return growth - dilution * biomass, dilution * (strength - substrate) - 2 * growth, flow

        x, s, v = solve_ivp(rates, (0, 12), [0.3, 2, 1], "Radau", times, rtol=1e-9, atol=1e-13).y
        columns = {"X": np.where(times % 2, np.nan, 1000 * x), "CO2": 0.7 * 0.4 * s / (1e-4 + s) * x * v / 2}
        series = (
            Batch.from_columns("", times, columns).series
            | Batch.from_columns("", [0, 6], {"F": [0, 0.5]}).series
        )
        return Batch(f"feed {strength}", series, {"S_feed": strength})

    result = fit(file, [batch(100), batch(30)], cross_validate=False)
    assert values(result) == pytest.approx({"mu": 0.4, "Y": 0.5, "k": 0.7}, rel=1e-3)
    assert result.batches[1].initial == pytest.approx({"X": 0.3}, rel=1e-3)


GROWTH = """
    [lab]
    X = {{}}
    [model]
    species.X = {{}}
    parameters = {{ {parameters} }}
    reactions.growth = {{ rate = "{rate}", yields = {{ X = 1 }} }}
"""
HOURS = np.arange(9.0)
NOISE = np.random.default_rng(1).normal(0, 0.01, len(HOURS))


def grow(folder, rate, parameters, more="", mu=0.2):
    file = write(folder, GROWTH.format(rate=rate, parameters=parameters) + more)
    return fit(file, [Batch.from_columns("a", HOURS, {"X": np.exp(mu * HOURS) + NOISE})])


def test_parameters_that_only_act_together_get_no_interval_and_are_not_written(tmp_path):
    result = grow(tmp_path, "(a * b + c * run.time) * X", "a = 1, b = 0.1, c = 0")
    assert result.undetermined == ["a", "b"]
    assert result.as_json()["parameters"]["a"]["low"] is None
    assert "do not determine a" in result.warnings[0]
    assert result.parameters["c"].low < 0 < result.parameters["c"].high
    with pytest.raises(RuntimeError, match="left as it was"):
        result.write(tmp_path / "reactor.toml")


def test_a_positive_parameter_that_wants_to_be_negative_is_told_how(tmp_path):
    assert "run towards zero" in grow(tmp_path, "mu * X", "mu = 0.1", mu=-0.2).warnings[0]
    freed = grow(tmp_path, "mu * X", "mu = 0.1", "[fit]\nranges.mu = [-1, 1]", mu=-0.2)
    assert values(freed) == pytest.approx({"mu": -0.2}, abs=0.01)


def test_a_bound_holds_and_is_reported(tmp_path):
    result = grow(tmp_path, "mu * X", "mu = 0.1", "[fit]\nranges.mu = [0.01, 0.15]")
    assert values(result) == pytest.approx({"mu": 0.15})
    assert "end of its range" in result.warnings[0]


def test_further_starts_leave_a_local_minimum(tmp_path):
    times = np.linspace(0, 10, 40)
    batch = Batch.from_columns("a", times, {"X": 5 + np.sin(1.1 * times)})
    text = GROWTH.format(rate="w * cos(w * run.time)", parameters="w = 0.25") + "[fit]\nstarts = "
    one, many = (fit(write(tmp_path, text + starts), [batch]) for starts in ("1", "20"))
    assert one.cost > 1
    assert values(many) == pytest.approx({"w": 1.1}, rel=1e-4)


@pytest.mark.slow
def test_the_intervals_of_200_data_sets_cover_the_truth(tmp_path):
    file, covered = haldane.reactor(tmp_path, fit="[fit]\nstarts = 1"), []
    for seed in range(200):
        found = fit(file, haldane.batches(7, seed), cross_validate=False).parameters
        covered.append(
            [found[name].low <= truth <= found[name].high for name, truth in haldane.TRUTH.items()]
        )
    coverage = np.mean(covered, axis=0)
    print(dict(zip(haldane.TRUTH, coverage.tolist(), strict=True)))
    assert ((coverage >= 0.90) & (coverage <= 0.99)).all()
