"""Record all the Python state that a function can reach.

A snapshot that has no `obstacle`, and that calls do not change, hints that a function has no
effects. It proves nothing, so a program is also checked against real calls. Anything that is not
known to be plain data or plain computation is an obstacle: files, processes, random generators.
"""

import collections
import dataclasses
import enum
import functools
import inspect
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..._backend.identity import Identity, digest
from .provenance import Origin, origin_of, references

_JITTED = type(jax.jit(abs))
_MOST_OBJECTS = 200_000
_DEEPEST = 100
_ATOMS = {type(None), type(...), bool, int, str, bytes, range}
_CONTAINERS = tuple, list, set, frozenset, collections.deque
# What instances never run, or Python generates for a class.
_IDLE_METHODS = {"__repr__", "__str__", "__eq__", "__hash__", "__annotate__", "__annotate_func__"}
_CONSTRUCTORS = {"__init__", "__post_init__", "__new__", "__check_init__"}


@dataclasses.dataclass(frozen=True)
class Snapshot:
    values: tuple[Any, ...]
    obstacle: str | None = dataclasses.field(compare=False)  # worded to follow "it "


def snapshot(*roots: Any) -> Snapshot:
    walk = _Walk()
    walk.visit(roots, 0)
    return Snapshot(tuple(walk.values), walk.obstacle)


class _Walk:
    def __init__(self) -> None:
        self.values: list[Any] = []
        self.obstacle: str | None = None
        self._seen: dict[Identity, int] = {}
        self._instantiated: set[type] = set()

    def visit(self, item: Any, depth: int) -> None:
        kind = type(item)
        if kind in _ATOMS:
            self.values.append((kind, item))
        elif kind in (float, complex, slice) or isinstance(item, np.generic | np.dtype):
            self.values.append((kind, repr(item)))  # which tells 0.0 from -0.0, and equates NaNs
        elif (identity := Identity(item)) in self._seen:
            self.values.append(self._seen[identity])
        elif len(self.values) > _MOST_OBJECTS or depth > _DEEPEST:
            self._opaque(item, "reaches more Python objects than can be checked")
        else:
            self._seen[identity] = len(self._seen)
            parts = self._parts(item)
            self.values.append(len(parts))
            for part in parts:
                self.visit(part, depth + 1)

    def _parts(self, item: Any) -> list[Any]:
        """Note what is particular to `item`, and return what it refers to."""
        if isinstance(item, jax.core.Tracer):
            return self._opaque(item, "closes over a traced value")
        if isinstance(item, jax.Ref):
            return self._opaque(item, "uses a mutable JAX array")
        if isinstance(item, jax.Array | inspect.Signature):
            return self._constant(item)
        if type(item) in (np.ndarray, np.memmap) and not item.dtype.hasobject:
            self.values.append(digest(item))
            return []
        if type(item) in _CONTAINERS:
            self.values.append(type(item))
            return list(item)
        if type(item) in (dict, types.MappingProxyType):
            self.values.append(dict)
            return [*item, *item.values()]
        if isinstance(item, types.MethodType | classmethod | staticmethod):
            return [item.__func__, getattr(item, "__self__", None)]
        if isinstance(item, property):
            return [item.fget, item.fset]
        if isinstance(item, weakref.ref):
            return [item()]
        if isinstance(item, functools.cached_property):
            return [item.func]
        if isinstance(item, functools.partial):
            return [type(item), item.func, item.args, item.keywords]
        if isinstance(item, types.BuiltinMethodType) and not isinstance(
            item.__self__, types.ModuleType | type | None
        ):
            return [item.__name__, item.__self__]  # such as `history.append`

        origin, name = origin_of(item)
        if origin is Origin.UNKNOWN:
            return self._opaque(item, f"uses {name}")
        if origin is Origin.LIBRARY_CONSTANT:
            return self._constant(item)
        if isinstance(item, types.ModuleType):
            return [{name: value for name, value in vars(item).items() if name[:2] != "__"}]
        if isinstance(item, type):
            self._constant(item)
            return self._members(item, skip=_IDLE_METHODS)
        if type(item) is _JITTED:
            self._constant(item)
            return [vars(item).get("__wrapped__")]
        if isinstance(item, types.FunctionType):
            return self._function(item, origin)
        return self._instance(item)

    def _function(self, function: types.FunctionType, origin: Origin) -> list[Any]:
        self.values.append(function.__code__)
        attributes = {name: value for name, value in vars(function).items() if name[:2] != "__"}
        used, obstacle = references(function, with_globals=origin is Origin.USER)
        self.obstacle = self.obstacle or obstacle
        return [*used, function.__defaults__, function.__kwdefaults__, attributes]

    def _instance(self, item: Any) -> list[Any]:
        self.values.append(type(item))
        parts: list[Any] = []
        if type(item) not in self._instantiated:
            self._instantiated.add(type(item))
            parts.append(self._members(type(item), skip=_IDLE_METHODS | _CONSTRUCTORS))
        if isinstance(item, enum.Enum):
            return [*parts, item.name, item.value]
        if isinstance(item, dict):
            parts.append(dict(item))
        elif isinstance(item, _CONTAINERS):
            parts.append(list(item))
        elif isinstance(item, int | float | str):
            parts.append(repr(item))
        slots = [
            getattr(item, name, None)
            for base in type(item).__mro__
            for name, member in vars(base).items()
            if isinstance(member, types.MemberDescriptorType) and name[:2] != "__"
        ]
        attributes = getattr(item, "__dict__", None)
        if attributes is None and not slots and not isinstance(item, (dict, *_CONTAINERS)):
            self.values.append(item if isinstance(item, Hashable) else Identity(item))
        own = {k: v for k, v in (attributes or {}).items() if k[:2] != "__" or k == "__wrapped__"}
        return [*parts, *slots, own]

    def _members(self, kind: type, skip: set[str]) -> list[Any]:
        """List the methods and attributes of a class, and of the user's classes above it."""
        members = []
        for base in kind.__mro__:
            if origin_of(base)[0] is not Origin.USER:
                members.append(base)
                continue
            for name, member in vars(base).items():
                is_slot = isinstance(member, types.MemberDescriptorType)
                is_metadata = name[:2] == "__" and not isinstance(member, types.FunctionType)
                if not (is_slot or is_metadata or name in skip or name == "_abc_impl"):
                    members.append(member)
        return members

    def _constant(self, item: Any) -> list[Any]:
        self.values.append(Identity(item))
        return []

    def _opaque(self, item: Any, obstacle: str) -> list[Any]:
        self.obstacle = self.obstacle or obstacle
        return self._constant(item)
