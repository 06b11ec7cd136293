"""A reactor file loads as it is meant, or is told all its faults at once."""

import contextlib

import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

from dilutio import Engine, InputError
from tests.support.engines import STEADY, advance, digester, digester_text, faults, reactor
from tests.support.needs import EXAMPLES, SHARED, require


def test_the_contract_file_runs_as_it_stands():
    path = SHARED / "contract" / "chemostat.toml"
    require(path.exists(), "contract/chemostat.toml under DILUTIO_TEST_SHARED")
    engine = Engine.from_file(path)
    engine.set_setpoint(0.2)
    engine.add_lab_sample(3.0, {"X": 0.07})
    cycle = engine.step(4.5, STEADY)
    assert (cycle.mode, cycle.command) == ("auto", STEADY["D"])
    assert cycle.values["growth.mu"] == pytest.approx(STEADY["D"])


def test_all_faults_come_at_once_each_with_its_key():
    found = faults(
        digester,
        reactor__period=6,
        tags__S__rang=[0, 1],
        tags__Y__unit="L/Lx",
        estimators__growth__dilution="F / Vol",
        estimators__growth__gas_yield=-1,
        signals={"F": "D * 10", "V": "10"},
        controller__kind="min_varianse",
        actuator__limits=[1, 0],
        actuator__applied="d",
        alarm={},
    )
    assert found.keys() == {
        *("reactor.period", "tags.S.rang", "tags.Y.unit", "controller.kind", "alarm"),
        *("estimators.growth.dilution", "estimators.growth.gas_yield", "actuator.limits", "actuator.applied"),
    }
    assert found["estimators.growth.dilution"] == '"F / Vol" uses Vol, which is no signal. Did you mean V?'
    assert "Did you mean range?" in found["tags.S.rang"]
    assert "Did you mean min_variance?" in found["controller.kind"]


@pytest.mark.parametrize(
    ("changes", "place", "why"),
    [
        ({"signals": {"a": "b", "b": "a"}}, "signals.a", "depends on itself"),
        ({"signals": {"S": "Y"}}, "signals.S", "[tags] too"),
        ({"signals": {"a": "controller.output"}}, "signals.a", "later in the cycle"),
        ({"signals": {"lambda": "Y"}}, "signals", "cannot stand in a formula"),
        ({"tags__D__unit": "g/L"}, "estimators.growth.dilution", "cannot be converted to 1/h"),
        ({"tags__S_in__unit": "mg/L", "signals": {"a": "S_in - S"}}, "signals.a", "mixes g/L and mg/L"),
        (
            {"tags__S_in__unit": "mg/L", "interlocks": {"a": {"when": "S > S_in"}}},
            "interlocks.a.when",
            "mixes",
        ),
        ({"tags__D__unit": "rpm"}, "estimators.growth.dilution", "cannot be converted"),
        ({"tags__S__max_age": "1 s"}, "tags.S.max_age", "at least one period"),
        ({"actuator__fallback": 1}, "actuator.fallback", "outside the limits"),
        ({"actuator__limits": [0, float("inf")]}, "actuator.limits[2]", "finite"),
        ({"actuator__max_rate": True}, "actuator.max_rate", "must be a number"),
        ({"actuator": None}, "controller", "needs an [actuator]"),
        ({"controller": None}, "actuator.start_mode", "without a [controller]"),
        ({"controller__setpoint": 11}, "controller.setpoint", "outside [0, 10]"),
        ({"controller__nominal_gas": "gas"}, "controller.nominal_gas", "none of the [constants]"),
        ({"interlocks": {"a": {"when": "S > 1", "value": 2}}}, "interlocks.a.value", "outside"),
        ({"alarms": {"a": {"signal": "S"}}}, "alarms.a", "above or below"),
        ({"reactor__name": "../x"}, "reactor.name", "is no name"),
        ({"reactor": None}, "reactor", "is required"),
        ({"tags": {f"t{n}": {} for n in range(501)}}, "tags", "may have 500"),
    ],
)
def test_fault(changes, place, why):
    assert why in faults(digester, **changes)[place]


def test_a_constant_stands_for_a_number_and_can_be_set():
    text = digester_text(
        constants={"top": 0.3, "k2": 75}, actuator__limits=[0, "top"], estimators__growth__gas_yield="k2"
    )
    assert Engine(text).file.actuator.limits == (0, 0.3)
    halved = advance(Engine(text, constants={"k2": 150})).values["growth.X"]
    assert halved == pytest.approx(advance(Engine(text)).values["growth.X"] / 2)
    assert "Did you mean k2?" in faults(Engine, text, constants={"K2": 1})["constants"]


def test_inputs_are_converted_from_their_declared_units():
    other = digester(
        tags__D={"unit": "1/d"},
        tags__Y={"unit": "mL/L/min"},
        tags__S_in={"unit": "mg/L"},
        actuator__limits=[0, 9.36],
        estimators__growth__gas_yield=75_000,
        controller__nominal_gas=500,
        controller__nominal_substrate_per_gas=0.00036,
    )
    plain = digester()
    for substrate in (0.13, 0.12, 0.14):
        expected = advance(plain, S=substrate, D=0.1)
        cycle = advance(other, S=substrate, D=2.4, Y=STEADY["Y"] * 1000 / 60, S_in=2000)
        assert cycle.command == pytest.approx(24 * expected.command)
        assert cycle.values["growth.mu"] == pytest.approx(expected.values["growth.mu"])


def test_steps_run_in_the_order_of_their_dependencies():
    engine = reactor(
        {"F": {"unit": "mL/min"}, "V": {"unit": "L"}},
        signals={"twice": "2 * late.value", "D": {"formula": "F / V", "unit": "1/h"}, "age": "run.time"},
        estimators={
            "late": {"kind": "low_pass", "signal": "early.value", "time_constant": "1 h"},
            "early": {"kind": "low_pass", "signal": "D", "time_constant": "1 h"},
        },
    )
    engine.step(5.0, {"F": 10, "V": 2})
    values = engine.step(6.0, {"F": 10, "V": 2}).values
    assert (values["twice"], values["age"]) == pytest.approx((0.6, 1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_as_editors_save_it(tmp_path, encoding, ending):
    path = tmp_path / "reactor.toml"
    path.write_bytes(
        digester_text(reactor__description="Gärung, 37 °C").replace("\n", ending).encode(encoding)
    )
    assert Engine.from_file(path).file.reactor.description == "Gärung, 37 °C"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("a = 0,5", "with a point"),
        ("a = “x”", "straight quotes"),
        ("a = 10 s", "in quotes"),
        ("a = True", "lower case"),
    ],
)
def test_a_slip_in_toml_is_shown_with_its_line(line, hint):
    assert hint in faults(Engine, f"[reactor]\n{line}\n", source="r.toml")["r.toml: line 2"]


def test_a_file_that_is_no_reactor_file(tmp_path):
    assert "cannot be read" in str(faults(Engine.from_file, tmp_path / "absent.toml"))
    for content, why in (
        (b"\0\1", "not text"),
        (b"#" * 2_000_000, "too large"),
        (b"a=" + b"[" * 9999, "nested"),
    ):
        (path := tmp_path / "r.toml").write_bytes(content)
        assert why in str(faults(Engine.from_file, path))


def _places(table):
    for key, value in table.items():
        yield table, key
        if isinstance(value, dict):
            yield from _places(value)


ODD = [
    None,
    "",
    "S",
    "1/0",
    "x y",
    -1,
    0,
    1e308,
    float("nan"),
    True,
    [],
    [1],
    ["a", {}],
    {},
    {"kind": []},
    "0 s",
]


@settings(max_examples=250)
@given(st.sampled_from(sorted(EXAMPLES.glob("*.toml"))), st.data())
def test_no_damage_to_an_example_escapes_as_another_error(path, data):
    document = tomlkit.parse(path.read_text(encoding="utf-8")).unwrap()
    places = list(_places(document))
    table, key = places[data.draw(st.integers(0, len(places) - 1))]
    if (value := data.draw(st.sampled_from(ODD))) is None:
        del table[key]
    else:
        table[key] = value
    with contextlib.suppress(InputError):
        engine = Engine(tomlkit.dumps(document))
        assert engine.step(0.0, dict.fromkeys(engine.file.tags, 1.0)).values.keys() == engine.signals.keys()


def test_no_break_spaces_count_as_spaces_except_in_text():
    engine = Engine('\ufeff[reactor]\nname\u00a0=\u00a0"a"\nperiod = "1\u00a0h"\ndescription = "5\u00a0L"')
    assert (engine.period, engine.file.reactor.description) == (1, "5\u00a0L")


@pytest.mark.parametrize("formula", ["F / V if V > 0 else 0", "(F if V > 0 else 0) / V", "F / V * (V > 0)"])
def test_a_condition_does_not_hide_the_unit(formula):
    engine = reactor(
        {"F": {"unit": "mL/min"}, "V": {"unit": "L"}}, signals={"D": {"formula": formula, "unit": "1/h"}}
    )
    assert engine.step(0.0, {"F": 10, "V": 2}).values["D"] == pytest.approx(0.3)
