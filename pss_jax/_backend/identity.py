"""Hashable stand-ins by which arrays and Python objects can be compared."""

import contextlib
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np

_MOST_TO_READ = 4096  # numbers of a JAX array, which may lie on another device
_DEEPEST = 4


class Identity:
    """Compares by `is`, and keeps its object alive so that no other can take its place."""

    def __init__(self, item: Any):
        self.item = item

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Identity) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


def digest(array: Any) -> Any:
    """Stand for an array's contents. A large JAX array, which never changes, stands for itself."""
    if isinstance(array, jax.core.Tracer | jax.Ref):
        return Identity(array)
    if isinstance(array, jax.Array):
        if array.size > _MOST_TO_READ or not array.is_fully_addressable:
            return Identity(array)
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.core.eval_context():
                return array.dtype, digest(jax.random.key_data(array))
    array = np.asarray(array)
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.shape, array.dtype, hashlib.sha256(content.data).digest()


def is_atom(item: Any) -> bool:
    return item is None or isinstance(item, bool | int | float | complex | str | bytes)


def by_reference(item: Any) -> Any:
    """Stand for the very object. Functions of one code that share their variables count as one."""
    if is_atom(item):
        return type(item), item
    if isinstance(item, types.FunctionType):
        cells = map(Identity, (item.__globals__, *(item.__closure__ or ())))
        return item.__code__, *cells, *map(by_reference, _defaults(item))
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return item  # which compares by its function, and by the identity of its object
    parts = _wrapped(item)
    return Identity(item) if parts is None else (type(item), *map(by_reference, parts))


def by_value(item: Any, depth: int = 0) -> Any:
    """Stand for a function's code and the plain data that it captures. Of the rest, the type."""
    if is_atom(item):
        return type(item), item
    if isinstance(item, jax.Array | np.ndarray | np.generic) and item.dtype != object:
        return digest(item)
    label, parts = getattr(item, "__code__", type(item)), _wrapped(item) or []
    if isinstance(item, types.FunctionType):
        parts = _defaults(item)
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty one
                parts.append(cell.cell_contents)
    elif isinstance(item, list | dict):
        parts = list(item.items() if isinstance(item, dict) else item)
    return label, *(by_value(part, depth + 1) for part in parts if depth < _DEEPEST)


def _defaults(function: types.FunctionType) -> list[Any]:
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def _wrapped(item: Any) -> list[Any] | None:
    """Look into what merely holds a function, as JAX's wrapper round a callback does."""
    if type(item) is tuple:
        return list(item)
    if isinstance(item, functools.partial):
        return [item.func, item.args, tuple(item.keywords.items())]
    if callable(item) and type(item).__module__.startswith("jax."):
        return list(filter(callable, getattr(item, "__dict__", {}).values())) or None
    return None
