"""Work under `jax.set_mesh`, where an array's type says how it is sharded over explicit axes.

The user's functions are traced under those rules. The search leaves its own sharding to XLA.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Var
from jax.sharding import PartitionSpec

T = TypeVar("T")


def has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def explicit_axes() -> tuple[str, ...]:
    return jax.sharding.get_abstract_mesh().explicit_axes


def is_sharded(kind: Any) -> bool:
    """Say whether an array of this type is split over an explicit axis."""
    return isinstance(kind, jax.core.ShapedArray) and any(kind.sharding.spec)


def replicated(array: Any) -> Any:
    return jax.sharding.reshard(array, PartitionSpec()) if is_sharded(jax.typeof(array)) else array


def automatically_sharded(function: Callable[..., T]) -> Callable[..., T]:
    """Let `function` see no explicit axes. Each device gets the whole of what it returns."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> T:
        if not (axes := explicit_axes()):
            return function(*args)
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=PartitionSpec())(*args)

    return wrapped


def explicitly_sharded(
    function: Callable[..., T], axes: tuple[str, ...], inputs: list[Var], arrays: list[Any]
) -> T:
    """Call a function that was traced with these explicit `axes`, on arrays like its `inputs`."""
    axes = tuple(axis for axis in axes if axis in jax.sharding.get_abstract_mesh().auto_axes)
    if not axes:
        return function(*arrays)
    specs = tuple(variable.aval.sharding.spec for variable in inputs)  # type: ignore[attr-defined]
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=specs)(*arrays)
