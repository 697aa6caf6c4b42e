"""Hashable stand-ins by which arrays and Python objects can be compared."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np
from jax.extend.linear_util import WrappedFun

_MOST_TO_READ = 4096  # numbers of a JAX array, which may lie on another device
_VALUES = np.dtype, np.generic, range, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef
# These wrap functions anew in every trace, in objects and lists that nobody else can change.
_WRAPPERS = "jax.", "equinox."


class Identity:
    """Compares by `is`, and keeps its object alive so that no other can take its place."""

    def __init__(self, item: Any):
        self.item = item

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Identity) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


class Interchangeable(Identity):
    """Equals another if a program that holds either object would now do the same.

    Both are read when they are compared, since a function's variables may have been bound anew.
    """

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Interchangeable) and _made_of(self.item) == _made_of(other.item)

    def __hash__(self) -> int:
        return 0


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


def _made_of(item: Any, within: tuple[int, ...] = ()) -> Any:
    """Take apart what cannot change. All else stands for itself."""
    if is_atom(item):
        return type(item), repr(item)
    if isinstance(item, jax.Array):
        return digest(item)
    if isinstance(item, (*_VALUES, types.BuiltinMethodType)):  # the last compares its very object
        return type(item), item
    if id(item) in within:
        return within.index(id(item))
    if (parts := _parts(item)) is None:
        return Identity(item)
    return type(item), *(_made_of(part, (*within, id(item))) for part in parts)


def _parts(item: Any) -> list[Any] | None:
    if isinstance(item, tuple):
        return list(item)
    if isinstance(item, types.FunctionType):
        return _parts_of_function(item)
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, *item.keywords.items()]
    if isinstance(item, WrappedFun):
        return [item.f]
    if type(item).__module__ == "equinox.internal._primitive":  # it notes a result's structure
        return []
    is_wrapper = callable(item) and type(item).__module__.startswith(_WRAPPERS)
    is_frozen = dataclasses.is_dataclass(item) and vars(type(item)).get("__dataclass_params__")
    if isinstance(item, type) or not (is_wrapper or (is_frozen and is_frozen.frozen)):
        return None
    slots = (name for cls in type(item).__mro__ for name in getattr(cls, "__slots__", ()))
    fields = {name: getattr(item, name, None) for name in slots if not name.startswith("__")}
    fields |= getattr(item, "__dict__", {})
    return [_opened(value) if is_wrapper else value for value in fields.values()] or None


def _parts_of_function(function: types.FunctionType) -> list[Any]:
    code, module = function.__code__, function.__globals__.get("__name__", "")
    variables = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    # One that sets a nonlocal variable is tied to that very variable.
    written = {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF"}
    for name in variables.keys() - written:
        with contextlib.suppress(ValueError):  # it is not bound yet
            variables[name] = variables[name].cell_contents
    if module == "equinox._errors":
        variables.pop("stack", None)  # the callers, which only an error's message shows
    held = map(_opened, variables.values()) if module.startswith(_WRAPPERS) else variables.values()
    defaults = function.__defaults__, *(function.__kwdefaults__ or {}).items()
    return [code, function.__globals__, *defaults, *vars(function).items(), *held]


def _opened(item: Any) -> Any:
    if type(item) is dict:
        return tuple(item.items())
    return tuple(item) if type(item) is list else item
