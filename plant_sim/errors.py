"""What can go wrong with a simulated plant."""

from collections.abc import Iterable
from difflib import get_close_matches


class PlantError(Exception):
    """The plant cannot go on, for instance because its equations have no solution."""


class PlantFileError(PlantError):
    """A plant file or a recording is wrong. Each fault names its place, its cause and its remedy."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a wrong one, or else lists the choices."""
    by_lower_case = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[nearest[0]]}?"
    return f"Known: {', '.join(sorted(by_lower_case.values())[:20]) or 'none'}."
