"""A block's state as plain JSON data, and back."""

import math
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

from pydantic import ConfigDict, TypeAdapter


def dump_state(state: Any) -> Any:
    """Plain data. NamedTuples keep their field names, so that a later release can add a field.

    Raises `ValueError` for a number that is not finite, which JSON cannot hold.
    """
    if isinstance(state, float):
        if not math.isfinite(state):
            raise ValueError("a state must hold finite numbers only")
        return float(state)
    if state is None or isinstance(state, str | int):
        return state
    if isinstance(state, dict):
        return {key: dump_state(value) for key, value in state.items()}
    if is_dataclass(state):
        return {field.name: dump_state(getattr(state, field.name)) for field in fields(state)}
    if hasattr(state, "_fields"):
        return {key: dump_state(value) for key, value in zip(state._fields, state, strict=True)}
    return (
        [dump_state(item) for item in state] if not hasattr(state, "tolist") else dump_state(state.tolist())
    )


def load_state(kind: Any, data: Any) -> Any:
    """The state of type `kind` that `data` was dumped from. Raises `ValueError` if it does not fit."""
    return _adapter(kind).validate_python((data,))[0]


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # In a tuple, because the configuration would not reach a dataclass at the top.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False))
