"""Against closed forms, table 2.1 of Xuyen (1977), and Andrews' inhibited culture."""

import json
import math

import pytest

from dilutio.core.errors import InputError, JobError
from dilutio.studies.optimize import optimize
from tests.support.cli import dilutio
from tests.support.needs import EXAMPLES

EXAMPLE = EXAMPLES / "optimum.toml"
#: Feed -> temperature, dilution rate and productivity: computed independently, and as printed.
TABLE = {
    1: ((36.191, 0.8765, 0.3522), (36.22, 0.877, 0.352)),
    3: ((36.048, 0.9111, 1.1473), (36.07, 0.911, 1.146)),
    5: ((36.002, 0.9218, 1.9611), (36.03, 0.922, 1.961)),
    10: ((35.955, 0.9326, 4.0235), (35.99, 0.933, 4.023)),
}
SIMPLE = """
[reactor]
name = "r"
period = "1 min"
[tags]
D = {}
S_in = {}
pH = {}
T = { unit = "°C" }
[model]
dilution = "D"
species = { X = {}, S = { feed = "S_in" } }
parameters = { mu = 1, Ks = 0.03 }
reactions.growth = { rate = "mu * LAW * X", yields = { X = 1, S = -2 }, gases = { CO2 = 3 } }
[optimize]
"""


def search(folder, law="monod(S, Ks)", more="values.S_in = 5", text=SIMPLE, **constants):
    (file := folder / "reactor.toml").write_text(text.replace("LAW", law) + more, encoding="utf-8")
    return optimize(file, constants=constants)


@pytest.mark.parametrize("feed", [3, *(pytest.param(feed, marks=pytest.mark.slow) for feed in (1, 5, 10))])
def test_table_2_1(feed):
    found = optimize(EXAMPLE, constants={"S_in": feed})
    for (temperature, *rest), degrees, tolerance in zip(
        TABLE[feed], (0.002, 0.04), (1e-4, 2e-3), strict=True
    ):
        assert found.temperature == pytest.approx(temperature, abs=degrees)
        assert found.best[:2] == pytest.approx(rest, abs=tolerance)


@pytest.mark.parametrize(("returned", "productivity"), [(1, 121.653), (2 - 1e-9, 128.02)])
def test_recycle_with_the_printed_growth_law(tmp_path, returned, productivity):
    text = (
        EXAMPLE.read_text(encoding="utf-8")
        .replace(" - 1.38e23 * exp(-32900 / RT)", "")
        .replace("2.109e10", "2.45e10")
    )
    text = text.replace("vary = { T = [20, 40] }", "values.T = 40")
    more = f"recycle = {{ ratio = 1, concentration = {{ X = 1.9, S = {returned} }} }}"
    found = search(tmp_path, more=more, text=text, S_in=10)
    assert found.best.productivity == pytest.approx(productivity, abs=0.006)
    assert returned > 1 or found.best.dilution == pytest.approx(26.282, abs=0.001)


@pytest.mark.parametrize(("ks", "feed"), [(0.03, 5), (2, 1), (1e-4, 100)])
def test_monod_has_a_closed_form(tmp_path, ks, feed):
    found = search(tmp_path, more="", Ks=ks, S_in=feed)
    assert found.best.dilution == pytest.approx(1 - math.sqrt(ks / (ks + feed)), rel=1e-6)
    assert found.washout == pytest.approx(feed / (ks + feed), rel=1e-6)
    assert found.temperature is None
    assert not found.best.bistable


def test_andrews_optimum_lies_at_the_edge_so_a_safer_point_is_offered(tmp_path):
    found = search(tmp_path, "haldane(S, Ks, 2)")
    assert found.best[:2] == pytest.approx((0.79978, 1.92001), abs=1e-5)
    assert found.best.margin == pytest.approx(0.004, abs=0.0005)
    assert found.washout == pytest.approx(1 / (1 + 2 * math.sqrt(0.03 / 2)), rel=1e-6)
    assert found.safe.margin == pytest.approx(0.1)
    assert found.safe.productivity == pytest.approx(
        found.safe.dilution * (5 - found.safe.concentrations["S"]) / 2
    )
    assert "only 0.4% under washout" in found.warnings[0]
    assert "Washout is stable too" in found.warnings[1]
    assert all(point.bistable == (point.dilution > 5 / (5.03 + 12.5)) for point in found.curve)


@pytest.mark.slow
def test_temperature_and_ph_together_with_one_at_its_bound(tmp_path):
    law = "exp(-(pH - 6.3)^2 + (T - 35) / 10) * monod(S, Ks)"
    found = search(tmp_path, law, "values.S_in = 5\nvary = { T = [20, 35], pH = [3, 9] }")
    assert found.conditions == pytest.approx({"T": 35, "pH": 6.3}, abs=1e-3)
    assert found.best.dilution == pytest.approx(1 - math.sqrt(0.03 / 5.03), rel=1e-5)
    assert "T is at the end of its range" in found.warnings[0]


def test_a_formula_of_rates_within_a_range_of_dilution(tmp_path):
    found = search(tmp_path, more='values.S_in = 5\nmaximize = "CO2"\ndilution = [0.1, 0.5]')
    assert found.best[:2] == pytest.approx((0.5, 3 * 0.5 * (5 - 0.03) / 2))
    assert found.safe == found.best
    assert "dilution rate is at the end of its range" in found.warnings[0]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", "needs a steady value of S_in"),
        ("values.Sin = 5", "Did you mean S_in"),
        ("values.S_in = 5\nvary.pH = [5, 7]", "vary.pH: has no effect"),
        ('values.S_in = 5\nproduct = "P"', "P is no species"),
        ("recycle = { ratio = 1, concentration.S = 2 }", "returns all of it or more"),
    ],
)
def test_bad_input(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        search(tmp_path, more=more)


def test_a_culture_that_cannot_live_has_no_optimum(tmp_path):
    with pytest.raises(JobError, match="no stable steady state"):
        search(tmp_path, "(monod(S, Ks) - 2)")


@pytest.mark.slow
def test_the_command(tmp_path):
    printed = json.loads(dilutio("optimize", EXAMPLE, "--json", "--set", "S_in=5").stdout)
    assert [printed[key] for key in ("temperature", "dilution", "productivity")] == pytest.approx(
        TABLE[5][0], abs=2e-3
    )
    assert "0.91111" in dilutio("optimize", EXAMPLE, "--plot", tmp_path / "curve.png").stdout
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
