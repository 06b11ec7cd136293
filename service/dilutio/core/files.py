"""Writing a file so that a failure leaves what was there before."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dilutio.core.errors import InputError


@contextmanager
def replacing(path: Path, *, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A path to write to, which becomes `path` only if the block ends well. It keeps the suffix.

    Refuses at once a place that cannot be written, and one of the job's own `inputs`.
    """
    if path.is_dir():
        raise InputError.at(path, "is a folder. Name a file to write.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError.at(path, "is one of the inputs, and would be overwritten. Name another file.")
    if path.exists() and not path.is_file():  # a device or a pipe, such as /dev/stdout
        yield path
        return
    target = path.resolve()
    draft = target.with_name(f".{target.stem[:100]}.{os.getpid()}.draft{target.suffix}")
    try:
        draft.touch(target.stat().st_mode & 0o777 if target.exists() else 0o666)
    except OSError as error:
        raise InputError.at(path, f"cannot be written: {error.strerror}.") from None
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
