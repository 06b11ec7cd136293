import pytest

from dilutio import InputError
from dilutio.core import units
from dilutio.core.durations import parse_duration
from dilutio.core.files import replacing


@pytest.mark.parametrize(
    ("old", "new", "factor"),
    [
        ("1/d", "1/h", 1 / 24),
        ("/min", "h-1", 60),
        ("h⁻¹", "1/h", 1),
        ("mL/min", "L/h", 0.06),
        ("vvm", "L/L/h", 60),
        ("g/100 mL", "g/L", 10),
        ("g{dry}/l", "mg/L", 1000),
        ("µg/mL", "mg/L", 1),
        ("kg/m³", "g/L", 1),
        ("NL/min", "mol/h", 60 / 22.41397),
        ("sL/h", "NL/h", 273.15 / 293.15),
        ("Vol.%", "1", 0.01),
        ("ppm", "%", 1e-4),
        ("kPa", "mbar", 10),
        ("rpm", "1/min", 1),
    ],
)
def test_conversion(old, new, factor):
    assert units.conversion(old, new) == pytest.approx((factor, 0))


def test_temperatures_have_an_offset():
    assert units.conversion("K", "°C") == pytest.approx((1, -273.15))


@pytest.mark.parametrize(
    "unit", ["OD", "%sat", "% air sat", "pH", "rpm", "C-mol/h", "cells/mL", "{drops}/min", "mS/cm"]
)
def test_the_units_of_the_field_are_known(unit):
    assert units.check(unit) == unit


@pytest.mark.parametrize("unit", ["g/Lx", "9**9**9", "9^9^9", "g/(L", "1/0", "g + L", "x" * 100])
def test_what_is_no_unit_is_refused(unit):
    with pytest.raises(InputError):
        units.check(unit)


def test_a_volume_of_gas_is_no_amount_of_it():
    with pytest.raises(InputError, match="cannot be converted"):
        units.conversion("L/h", "NL/h")


@pytest.mark.parametrize(
    ("text", "hours"), [("6 min", 0.1), ("90s", 0.025), ("1 h 30 min", 1.5), (" 2 Days", 48)]
)
def test_duration(text, hours):
    assert parse_duration(text) == pytest.approx(hours)


@pytest.mark.parametrize("text", [10, "10", "", "1,5 h", "-1 h", "5 m", "1 h 30", "nan h"])
def test_a_duration_needs_a_number_and_a_unit(text):
    with pytest.raises(InputError, match="is no duration"):
        parse_duration(text)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail():
        with replacing(path) as draft:
            draft.write_text("half")
            raise OSError("full")

    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(OSError, match="full"):
        fail()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]
    with pytest.raises(InputError, match="one of the inputs"), replacing(path, inputs=[path]):
        pass
