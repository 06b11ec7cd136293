"""Progress on standard error for a study of several stages."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from dilutio.cli.progress import progress
from dilutio.studies.stages import Progress


@contextmanager
def stages() -> Iterator[Progress]:
    """A function to call with the stage, the work done in it, and the work in all."""
    current: dict[str, Callable[[int, int | None], None]] = {}
    with ExitStack() as shown:

        def report(stage: str, done: int, total: int | None) -> None:
            if stage not in current:
                shown.close()
                current.clear()
                current[stage] = shown.enter_context(progress(stage))
            current[stage](done, total)

        yield report
