import codecs

import pytest

from dilutio.core.errors import InputError
from dilutio.studies.rewrite import write_values

TEXT = """# Kühlung at 30 °C
[reactor]
name = "a"
period = "1 min"

[constants]
X0   = 1   # from the inoculum

[model]
species.X = { initial = "X0" }
parameters = { mu = 0.5, Ks = 2 }  # guesses
"""


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(b"", "utf-8"), (codecs.BOM_UTF8, "utf-8"), (b"", "cp1252"), (codecs.BOM_UTF16_BE, "utf-16-be")],
)
def test_only_the_numbers_change(tmp_path, mark, encoding, ending):
    path = tmp_path / "reactor.toml"
    path.write_bytes(mark + TEXT.replace("\n", ending).encode(encoding))
    write_values(path, {"constants.X0": 1.23456789, "model.parameters.Ks": 3e-7})
    expected = TEXT.replace("= 1 ", "= 1.23457 ").replace("Ks = 2", "Ks = 3e-07")
    assert path.read_bytes() == mark + expected.replace("\n", ending).encode(encoding)


@pytest.mark.parametrize(
    "values", [{"constants.X0": -1}, {"constants.X1": 1}, {"constants.X0": float("nan")}]
)
def test_a_refused_value_leaves_the_file_alone(tmp_path, values):
    path = tmp_path / "reactor.toml"
    path.write_text(TEXT, encoding="utf-8")
    with pytest.raises(InputError):
        write_values(path, {"model.parameters.mu": 0.7} | values)
    assert path.read_text(encoding="utf-8") == TEXT
    assert list(tmp_path.iterdir()) == [path]
