"""Hold the arrays that a function closes over to the same rules as those that it is given.

JAX narrows them before a trace shows them, so they are sought among what the function refers to.
One counts only as far as the trace has its values; NumPy may have shifted or rescaled it.
"""

import collections
import gc
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .arrays import first_rows, narrowed

_MOST_OBJECTS = 2000
_LIBRARIES = "jax", "jaxlib", "numpy", "scipy"  # whose functions hold no data of the user's


def require_whole(function: Any, arguments: list[Any], traced: ClosedJaxpr) -> None:
    """Refuse a trace in which 32 bits have ruined an argument or an array of the function's."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            narrowed(argument, "an array among the args")
    if not (constants := list(_constants(traced))):
        return
    for original in filter(_would_be_ruined, _arrays_of(function)):
        with np.errstate(all="ignore"):
            narrow = original.astype(jax.dtypes.canonicalize_dtype(original.dtype.type))
        for constant in constants:
            if np.isin(constant[constant == constant], narrow).all():
                used = np.where(np.isin(narrow, constant), original, 0)
                narrowed(used, "an array that the function uses")


def _would_be_ruined(array: np.ndarray) -> bool:
    if array.dtype.kind not in "fiu" or array.size < 2:
        return False
    try:
        narrowed(first_rows(array), "")
    except ValueError:
        return True
    return False


def _constants(value: Any) -> Iterator[np.ndarray]:
    """Find the NumPy arrays in a jaxpr, and in all that it calls."""
    if isinstance(value, np.ndarray) and value.size > 1:
        yield np.asarray(value)
    elif isinstance(value, Literal):
        yield from _constants(value.val)
    elif isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _constants(getattr(value, "consts", ()))
        for equation in value.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _constants(part)


def _arrays_of(function: Any) -> Iterator[np.ndarray]:
    """Search outward from a function, the nearest objects first."""
    pending, seen = collections.deque([function]), {id(function)}
    while pending:
        item = pending.popleft()
        if isinstance(item, np.ndarray):
            yield np.asarray(item)
            continue
        for part in _referred_to(item)[: _MOST_OBJECTS - len(seen)]:
            if id(part) not in seen:
                seen.add(id(part))
                pending.append(part)


def _referred_to(item: Any) -> list[Any]:
    if isinstance(item, type | types.ModuleType):
        return []
    if type(item).__module__.partition(".")[0] in _LIBRARIES and hasattr(item, "__wrapped__"):
        return [item.__wrapped__]  # of a `jax.jit`
    if not isinstance(item, types.FunctionType):
        return [part for part in gc.get_referents(item) if not np.isscalar(part)]
    if item.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES:
        return [vars(item).get("__wrapped__")]
    codes, named = [item.__code__], []
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        named += [item.__globals__.get(name) for name in code.co_names]
    return [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, *named]
