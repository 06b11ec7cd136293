"""Folders that ship inside the wheel but sit at the top of a checkout."""

from pathlib import Path
from typing import Literal


def shipped(folder: Literal["examples", "migrations"]) -> Path:
    """Where `folder` is, whether dilutio is installed or runs from a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parents[1] / folder
