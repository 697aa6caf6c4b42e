"""`Problem` as a pytree whose structure says how its functions compute at this moment.

`jax.jit` looks at nothing else before it reuses a program. So a problem's functions are traced
each time that it is flattened, and a changed global, attribute or file makes another structure.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.identity import Interchangeable, digest
from .._backend.key_order import KeyOrder, in_order, key_order
from .._backend.partition import Transparent, detached, hidden, pack, unpack
from .._backend.tracing import Traced, trace
from .._backend.transforms import full_precision
from .names import Categories

T = TypeVar("T")
FUNCTIONS = "objective", "constraints", "equalities"
_PACKED = (*FUNCTIONS, "args")  # these may hold any object beside their arrays


def example_point(problem: Any) -> Any:
    """Give the shapes and types of `x`."""
    dtype = jnp.result_type(*jax.tree.leaves(problem.lower), 1.0)
    lows, structure = jax.tree.flatten(problem.lower)
    is_index = Categories.checked(problem.categories).leaves(problem.lower)
    types = [np.int32 if flag else dtype for flag in is_index]
    x = jax.tree.unflatten(structure, map(jax.ShapeDtypeStruct, map(np.shape, lows), types))
    return in_order(problem.key_order, x)


def derivatives_used(problem: Any) -> int:
    """Give the highest order that a search takes, for its steps or for a fit's errors."""
    return int(problem.gradient or problem.least_squares)


def traces(
    parts: dict[str, Any], x: Any, stochastic: bool, **options: Any
) -> Iterator[tuple[str, Traced]]:
    """Trace each function among a problem's `parts` at a point like `x`."""
    for name in FUNCTIONS:
        if parts[name] is not None:
            noisy = stochastic and name == "objective"
            keywords = {"key": jax.random.key(0, impl="threefry2x32")} if noisy else {}
            with full_precision():
                traced = trace(parts[name], (x, *parts["args"]), keywords, **options)
            yield name, traced


class _Behaviour:
    """What a problem's functions compute. Those that cannot be traced compare as objects."""

    def __init__(self, parts: Any, x: Any, stochastic: bool, order: int, of_args: KeyOrder):
        self._inputs = parts, x, stochastic, order, of_args
        self._shapes = jax.tree.leaves((parts, x))
        self._objects = Interchangeable(hidden(parts))
        self._programs = None
        # Code for ask and tell need not be JAX; a real fault shows when it is called.
        with contextlib.suppress(Exception):
            whole = unpack(parts)
            whole["args"] = in_order(of_args, whole["args"])
            found = traces(whole, x, stochastic, fast_math=None, derivatives=order)
            self._programs = [_described(traced) for _, traced in found]

    def renewed(self) -> "_Behaviour":
        return _Behaviour(*self._inputs)

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, _Behaviour):
            return False
        if None in (self._programs, other._programs) or self._shapes != other._shapes:
            return self._objects == other._objects
        return self._programs == other._programs

    def __hash__(self) -> int:
        return 0


def _described(traced: Traced) -> tuple[Any, ...]:
    captured = [digest(c) for c in traced.constants if not isinstance(c, jax.ShapeDtypeStruct)]
    return traced.program, captured


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind = jax.typeof(leaf)
    sharding = kind.sharding if any(kind.sharding.spec) else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


def _behaviour(problem: Any, parts: dict[str, Any]) -> _Behaviour | None:
    if all(isinstance(parts[name], Transparent | None) for name in FUNCTIONS):
        return None
    if (known := vars(problem).get("_behaviour")) is None:
        order = max(derivatives_used(problem), 1)  # the caller may differentiate its solution
        kinds, x = jax.tree.map(_abstract, parts), example_point(problem)
        return _Behaviour(kinds, x, problem.stochastic, order, key_order(problem.args))
    # A rebuilt problem may hold batches or placeholders, so it keeps its first shapes.
    leaves = jax.tree.leaves((problem.lower, parts))
    within_jax = any(isinstance(leaf, jax.core.Tracer) or type(leaf) is object for leaf in leaves)
    return known if within_jax else known.renewed()


def register(cls: type[T]) -> type[T]:
    """Make `Problem` a pytree. Like `pytree`, it rebuilds one without `__post_init__`."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in fixed]

    def flatten(problem: Any) -> tuple[list[Any], Any]:
        parts = {}
        for name in _PACKED:
            # Placeholders must stay as they were given, or `pack` would take them for objects.
            unpacked, packed = vars(problem).get("_rebuilt", {}).get(name, (None, None))
            value = getattr(problem, name)
            parts[name] = packed if value is unpacked else pack(value)
        behaviour = _behaviour(problem, parts)
        values = vars(problem) | (parts if behaviour is None else detached(parts))
        structure = behaviour, key_order(problem.args), *(values[name] for name in fixed)
        return [values[name] for name in children], structure

    def flatten_with_keys(problem: Any) -> tuple[list[Any], Any]:
        values, structure = flatten(problem)
        return list(zip(map(jax.tree_util.GetAttrKey, children), values, strict=True)), structure

    def unflatten(structure: Any, values: Any) -> T:
        problem = object.__new__(cls)
        names = ["_behaviour", "_order_of_args", *fixed, *children]
        given = dict(zip(names, (*structure, *values), strict=True))
        rebuilt = {name: (unpack(given[name]), given[name]) for name in _PACKED}
        rebuilt["args"] = in_order(given["_order_of_args"], rebuilt["args"][0]), given["args"]
        vars(problem).update(given, _rebuilt=rebuilt)
        vars(problem).update({name: unpacked for name, (unpacked, _) in rebuilt.items()})
        return problem

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
