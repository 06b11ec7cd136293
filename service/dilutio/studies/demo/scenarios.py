"""The examples that come with a simulated plant."""

import tomllib
from pathlib import Path
from typing import NamedTuple

from dilutio.core.errors import InputError, did_you_mean, quoted
from dilutio.core.resources import shipped


class Scenario(NamedTuple):
    """`examples/NAME.toml` with `examples/plants/NAME.toml`."""

    name: str
    reactor_file: Path
    plant_file: Path

    @property
    def description(self) -> str:
        """What the reactor file says about itself."""
        return str(tomllib.loads(self.reactor_file.read_text("utf-8"))["reactor"].get("description", ""))


def scenarios() -> list[Scenario]:
    """All of them, by name."""
    examples = shipped("examples")
    pairs = (Scenario(plant.stem, examples / plant.name, plant) for plant in examples.glob("plants/*.toml"))
    return sorted(pair for pair in pairs if pair.reactor_file.is_file())


def find_scenario(name: str) -> Scenario:
    """The one that a user asked for."""
    known = {scenario.name: scenario for scenario in scenarios()}
    if name not in known:
        hint = did_you_mean(name, known) or f" Choose from {', '.join(known)}."
        raise InputError.at("--scenario", f"{quoted(name)} is no scenario.{hint}")
    return known[name]
