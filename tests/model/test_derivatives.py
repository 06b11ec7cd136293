"""Derivatives of formulas, against closed forms and central differences."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dilutio.core.expressions import FUNCTIONS, parse
from dilutio.model.derivatives import derivative


def difference(formula, point, name, step=1e-6):
    above, below = (formula(point | {name: point[name] + sign * step}) for sign in (1, -1))
    return (above - below) / (2 * step)


@pytest.mark.parametrize(
    "text",
    [
        "0.4 * haldane(S, 0.5, 8) * inhibition(X, 15) * X",
        "contois(S, X, 0.2) - blackman(S, 1) + clip(S * X, 0, 9)",
        "-S ^ X + (+X) ^ 2 / 2 ^ S",
        "S * X if S < X and not X > 9 else X",
        "(S > 0.1) * X",
        "default(ln(S - 5), S * X) + default(S / X, 1)",
        "min(3, X, S * S, 4) * max(S, X, 0) * abs(S - X)",
        *(f"{name}({', '.join(['S * X', 'S'][:least])})" for name, (_, least, _) in FUNCTIONS.items()),
    ],
)
@pytest.mark.parametrize("name", ["S", "X"])
def test_every_form_matches_a_central_difference(text, name):
    formula, point = parse(text), {"S": 0.7, "X": 1.9}
    assert derivative(formula, name)(point) == pytest.approx(difference(formula, point, name), abs=1e-7)


SMOOTH = st.recursive(
    st.sampled_from(["S", "X", "0.5", "2"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["({} + {})", "({} - {})", "({} * {})", "({} / (1 + {} ^ 2))", "sin({}) * tanh({})"]),
        inner,
        inner,
    ),
    max_leaves=8,
)


@settings(max_examples=40)
@given(SMOOTH, st.floats(0.1, 2), st.floats(0.1, 2))
def test_any_smooth_formula_matches_a_central_difference(text, substrate, biomass):
    formula, point = parse(text), {"S": substrate, "X": biomass}
    expected = difference(formula, point, "S")
    assert derivative(formula, "S")(point) == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_monod_has_its_closed_form_at_zero_and_can_be_derived_again():
    slope = derivative(parse("monod(S, Ks)"), "S")
    assert slope({"S": 0.0, "Ks": 0.5}) == pytest.approx(1 / 0.5)
    assert derivative(slope, "S")({"S": 0.0, "Ks": 0.5}) == pytest.approx(-2 / 0.5**2)


def test_an_absent_name_gives_a_plain_zero():
    slope = derivative(parse("exp(S) / max(S, 1)"), "X")
    assert (slope.names, slope({})) == ((), 0.0)


def test_powers_of_zero():
    assert derivative(parse("S ^ n"), "n")({"S": 0.0, "n": 2.0}) == 0
    assert derivative(parse("S ^ 2"), "S")({"S": 0.0}) == 0
    assert derivative(parse("sqrt(S)"), "S")({"S": 0.0}) is None
