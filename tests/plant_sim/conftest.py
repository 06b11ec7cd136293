import pytest

from plant_sim import Plant


@pytest.fixture
def make_plant(tmp_path):
    """A plant from the text of its file."""

    def make(text, **options):
        path = tmp_path / "plant.toml"
        path.write_text(text, encoding="utf-8")
        return Plant.from_file(path, **options)

    return make
