"""Errors that a user can mend. Each names the place, the cause and the remedy."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import NamedTuple, Self


class Fault(NamedTuple):
    """One thing that is wrong, and where: a key, or a file with its line and column."""

    place: str
    message: str

    def __str__(self) -> str:
        return f"{self.place}: {self.message}" if self.place else self.message


class InputError(ValueError):
    """Bad input, with all its faults. A command prints them and exits with status 2."""

    def __init__(self, *faults: Fault | str) -> None:
        super().__init__(*faults)
        self.faults = tuple(Fault("", fault) if isinstance(fault, str) else fault for fault in faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))

    @classmethod
    def at(cls, place: object, message: str) -> Self:
        """The error of one fault."""
        return cls(Fault(str(place), message))


class WrongModeError(InputError):
    """A sound command that the reactor's present mode or state does not allow."""


class JobError(RuntimeError):
    """The input was sound, but the job failed. A command prints why and exits with status 1."""


@contextmanager
def in_file(source: object) -> Iterator[None]:
    """Put the name of a file before the places of an `InputError`."""
    try:
        yield
    except InputError as error:
        placed = (Fault(": ".join(filter(None, (str(source), f.place))), f.message) for f in error.faults)
        raise InputError(*placed) from None


def refuse(source: object, faults: Iterable[Fault]) -> None:
    """Raise the faults of a file, if it has any."""
    if found := tuple(faults):
        with in_file(source):
            raise InputError(*found)


def quoted(text: object, limit: int = 80) -> str:
    """A user's text for a message: in quotes, on one line, without control characters, and short."""
    whole = str(text)
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in whole[:limit])
    return f'"{shown}{"..." if len(whole) > limit else ""}"'


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append that suggests the choice nearest to `word`; empty when none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    lower = word[:100].lower()
    near = get_close_matches(lower, by_lower, n=1)
    near = near or sorted(c for c in by_lower if lower and c and (lower.startswith(c) or c.startswith(lower)))
    return f" Did you mean {by_lower[near[0]]}?" if near else ""
