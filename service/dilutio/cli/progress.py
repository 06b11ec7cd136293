"""What a long command says on standard error: its progress, and its warnings."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

#: Without a terminal, progress is a line in this many seconds.
_LOG_INTERVAL = 10.0


@contextmanager
def progress(activity: str) -> Iterator[Callable[[int, int | None], None]]:
    """A function to call with the work done and the work in all, if that is known."""
    if not sys.stderr.isatty():
        due = time.monotonic() + _LOG_INTERVAL

        def log(done: int, total: int | None) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _LOG_INTERVAL
                print(f"{activity}: {done:,}{f' of {total:,}' if total else ''}", file=sys.stderr, flush=True)

        yield log
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(activity, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def warn(notes: Iterable[object]) -> None:
    """Print what the user should know beside the result."""
    for note in notes:
        print(note, file=sys.stderr)
