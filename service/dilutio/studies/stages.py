"""How a study of several stages tells of its progress."""

from collections.abc import Callable

#: Called with the stage, the work done in it, and the work in all if that is known.
Progress = Callable[[str, int, int | None], None]


def silent(stage: str, done: int, total: int | None) -> None:
    """Tell no one."""
