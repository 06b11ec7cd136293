"""Soft sensors and adaptive control for bioreactors."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dilutio.core.errors import InputError
    from dilutio.engine import Cycle, Engine

__all__ = ["Cycle", "Engine", "InputError"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Import on first use, so that `dilutio --help` does not wait for the engine."""
    if name not in __all__:
        raise AttributeError(f"module 'dilutio' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("dilutio.core.errors" if name == "InputError" else "dilutio.engine"), name)
