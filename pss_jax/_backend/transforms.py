"""Helpers that steer JAX's transformations and XLA's fusion, and change no value."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .checks import is_traced
from .compile import debugs_nans, is_eager

T = TypeVar("T")


def own_kernel(function: Callable[..., T], *args: Any) -> T:
    """Call `function`, and on a CPU keep XLA from fusing it with what comes before or after.

    A conditional whose condition is hidden does that. A barrier alone does not in JAX 0.10.
    """
    function = jax.jit(function, inline=True)  # so that it is traced once

    def never(*args: Any) -> T:
        shapes = jax.eval_shape(function, *args)
        return vary_like(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes), args)

    def apart(*args: Any) -> T:
        return lax.cond(lax.optimization_barrier(True), function, never, *args)

    return lax.platform_dependent(*args, cpu=apart, default=function)


def computed_once(tree: T) -> T:
    """Store values that many kernels read. On a CPU, XLA would compute them again in each."""
    return own_kernel(lambda tree: tree, tree)


def stored_on_accelerator(tree: T) -> T:
    """Store values, so that an accelerator may overwrite what they came from, and need no copy."""
    return lax.platform_dependent(tree, cpu=lambda tree: tree, default=lax.optimization_barrier)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products at the precision of their type, unless the user has chosen another.

    `vmap` turns an objective's `A @ x` into one, which a GPU or TPU would round to a few digits.
    """
    return jax.default_matmul_precision(matmul_precision())


def matmul_precision() -> str:
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]


@custom_vmap
def batched_like(tree: T, flag: Array) -> T:
    """Give every leaf the `vmap` axes of `flag`, so that code that uses them is batched once.

    JAX would otherwise batch a loop's body again each time it finds another batched leaf.
    """
    return tree


@batched_like.def_vmap
def _all_batched(size: int, batched: list[Any], tree: T, flag: Array) -> tuple[T, Any]:
    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else lax.broadcast(leaf, (size,))

    tree = jax.tree.map(spread, tree, batched[0])
    return batched_like(tree, flag), jax.tree.map(lambda _: True, tree)


def when(flag: Array, function: Callable[[T], T], value: T) -> T:
    """Apply `function` if `flag` holds. Under `vmap` it is skipped when no run needs it."""

    def choose(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(flag, new, old)

    return if_needed(flag, lambda value: jax.tree.map(choose, function(value), value), value)


def if_needed(flag: Array, function: Callable[[T], T], value: T) -> T:
    """Like `when`, for a `function` that changes nothing anyway where `flag` does not hold.

    An accelerator always applies it, since a branch there waits for the host and copies its values.
    """

    @jax.jit  # `vmap` goes over a branch twice, but over a jitted function once
    def apply() -> T:
        return vary_like(function(value), flag)

    needed = any_run(flag) | by_platform(cpu=False, accelerator=True)
    return lax.cond(needed, apply, lambda: vary_like(value, flag))


def bounded_while(going: Callable[[T], Array], step: Callable[[T], T], value: T, most: int) -> T:
    """Loop at most so often. An accelerator idles to the end, and so never waits for the host."""

    def guarded(loop: tuple[Array, T]) -> tuple[Array, T]:
        count, value = loop
        keep = functools.partial(jnp.where, going(value))
        return count + 1, jax.tree.map(keep, step(value), value)

    def due(loop: tuple[Array, T]) -> Array:
        return (loop[0] < most) & (any_run(going(loop[1])) | idling)

    idling = by_platform(cpu=False, accelerator=True)
    return lax.while_loop(due, guarded, vary_like((jnp.zeros((), jnp.int32), value)))[1]


def by_platform(cpu: Any, accelerator: Any) -> Array:
    """Give one of two constants. The compiler folds it, so what depends on it is traced once."""
    return lax.platform_dependent(cpu=lambda: cpu, default=lambda: accelerator)  # type: ignore[no-any-return]


@custom_vmap
def any_run(flag: Array) -> Array:
    """Reduce a flag over every `vmap` axis."""
    return flag


@any_run.def_vmap
def _any_run_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_run(jnp.any(flags)), False


def vary_like(tree: T, *others: Any) -> T:
    """Under `shard_map`, mark `tree` as varying over each mesh axis that any leaf does."""

    def axes(leaf: Any) -> frozenset[str]:
        kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        return kind.manual_axis_type.varying

    union = frozenset[str]().union(*map(axes, jax.tree.leaves((tree, others))))
    if not union:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(union - axes(leaf)), to="varying"), tree)


def exposing_nan(value: Array, saw_nan: Array) -> Array:
    """`jax_debug_nans` looks only at a program's results, which a search keeps free of NaN."""
    if not debugs_nans():
        return value
    flags = _unbatched(saw_nan)
    if not is_traced(flags) and flags.any():  # JAX has seen it, and is going through step by step
        raise FloatingPointError(
            "invalid value (nan) encountered in the objective or a constraint; under"
            " jax.disable_jit() the error names the operation"
        )
    return jnp.where(saw_nan, jnp.nan, value)


def _unbatched(value: Any) -> Any:
    return _unbatched(value.val) if hasattr(value, "batch_dim") else value


def without_gradient(function: Callable[[], T]) -> T:
    """Call `function` so that it is never differentiated, even through what it closes over."""
    program, output = jax.make_jaxpr(function, return_shape=True)()
    is_debugged = is_eager() or debugs_nans()
    if is_debugged and not any(map(is_traced, map(_unbatched, program.consts))):
        return function()  # within reach of those tools, as there is nothing to differentiate
    constants = [lax.stop_gradient(c) if is_traced(c) else c for c in program.consts]
    return jax.tree.unflatten(
        jax.tree.structure(output), jax.core.eval_jaxpr(program.jaxpr, constants)
    )
