"""Checks of user input, shared by the entry points."""

import difflib
import importlib
import math
import numbers
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST = 2**31 - 1  # counts are 32-bit, which every platform has


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def whole(name: str, value: Any, least: int, most: float = _MOST) -> int:
    """Return a size as an int, or say what is wrong with it.

    Args:
        name: what to call it in an error.
        value: the size, which cannot be traced.
        least, most: the range that is allowed, with its ends.
    """
    if is_traced(value):
        raise TypeError(f"{name} sets the size of arrays, so it cannot be traced; pass an int")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not value >= least:  # type: ignore[operator]
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if value > most:  # type: ignore[operator]
        raise ValueError(f"{name} is limited to {most:,}")
    if value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    return int(value)  # type: ignore[call-overload]


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """Check a tunable leaf. Scalars become floats, so that their type never recompiles.

    Args:
        name: what to call it in an error.
        value: a number or an array. A traced one cannot be refused, so outside its range it
            becomes NaN, and a run with a setting of NaN is no success.
        low, high: the range that is allowed, with its ends.
    """
    if is_traced(value):
        value = jnp.asarray(value) if _is_float(value) else jnp.asarray(value, float)
        return jnp.where((low <= value) & (value <= high), value, jnp.nan)
    if type(value) is int and abs(value) > sys.float_info.max:
        raise ValueError(f"{name} is too large for a float")
    array = np.asarray(float(value) if type(value) is int else value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not np.all((low <= array) & (array <= high)):
        raise ValueError(f"{name} must lie in [{low:g}, {high:g}], got {value}")
    return array if array.ndim else float(array)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def has_nan(*trees: Any) -> Any:
    floats = filter(_is_float, jax.tree.leaves(trees))
    return jnp.any(jnp.array([False, *(jnp.any(jnp.isnan(leaf)) for leaf in floats)]))


def unknown(kind: str, name: Any, choices: Iterable[str]) -> str:
    """Word the error for a `name` of some `kind` that is not among `choices`, with a hint."""
    return f"unknown {kind} {name!r}; {hint(name, choices)}"


def hint(name: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    spelling = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(str(name).lower(), spelling, n=1):
        return f"did you mean {spelling[nearest[0]]!r}?"
    listed = ", ".join(choices[:12]) + (", ..." if len(choices) > 12 else "")
    return f"choose from {listed}"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional `module`, or say which `extra` of pss-jax brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{module.partition('.')[0]} is not installed; it comes with pss-jax's '{extra}' extra"
            f' (pip install ".[{extra}]" in a clone)',
            name=module,
        ) from error
