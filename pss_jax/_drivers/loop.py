"""The driver's loop, made to work under `vmap` and `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._backend.transforms import any_run, by_platform, vary_like

T = TypeVar("T")
_BETWEEN_CHECKS = 16


def scan_while(
    step: Callable[[T, Array], tuple[T, Any]],
    carry: T,
    length: int,
    running: Callable[[T], Array] | None,
    exactly: bool = True,
) -> tuple[T, Any]:
    """Scan `step` over the indices, and leave once `running` is false for every run in a batch.

    Rows of the output that were never reached are zero. Unless it must stop `exactly`, an
    accelerator takes several steps between two checks, each of which waits for the host. It may
    then go past `length` too.

    With `lax.scan`, a GPU would copy each row outside the graph that it launches for the step.
    """
    step = jax.jit(step)  # so that it is traced once
    before_first = jnp.full((), -1, jnp.int32)
    carry = _settle_variance(lambda carry: step(carry, before_first), carry)

    def body(loop: tuple[Array, T, Any]) -> tuple[Array, T, Any]:
        previous, carry, outputs = loop
        # Counting first, behind a barrier, lets XLA count in place instead of in a copy.
        count = previous + 1
        index = lax.optimization_barrier(count)
        carry, output = step(carry, index)
        return count, carry, jax.tree.map(functools.partial(_put_row, index), outputs, output)

    def unchecked(loop: tuple[Array, T, Any]) -> tuple[Array, T, Any]:
        count = by_platform(cpu=1, accelerator=min(_BETWEEN_CHECKS, length))
        return lax.fori_loop(0, count, lambda _, loop: body(loop), loop)  # type: ignore[no-any-return]

    def due(loop: tuple[Array, T, Any]) -> Array:
        # A batched condition would make JAX copy all of the output on every step.
        return (loop[0] < length - 1) & (running is None or any_run(running(loop[1])))

    rows = length if exactly else length + 1  # the spare one takes the steps past the end
    output = jax.eval_shape(step, carry, before_first)[1]
    outputs = jax.tree.map(lambda row: jnp.zeros((rows, *row.shape), row.dtype), output)
    start = _settle_variance(body, (before_first, carry, outputs))
    _, carry, outputs = lax.while_loop(due, body if exactly else unchecked, start)
    return carry, jax.tree.map(lambda rows: rows[:length], outputs)


def _put_row(index: Array, rows: Array, row: Array) -> Array:
    """Write a row; past the end, the last. JAX's own rule for `vmap` would cost a kernel more."""
    rank = rows.ndim

    @custom_vmap
    def put(index: Array, rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, rows.ndim - rank)

    @put.def_vmap
    def _(size: int, batched: list[bool], index: Array, *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, batched[1:], strict=True)
        return put(index, *(a if has else lax.broadcast(a, [size]) for a, has in pairs)), True

    return put(index, rows, row)  # type: ignore[no-any-return]


def _settle_variance(step: Callable[[T], Any], carry: T) -> T:
    """Give a carry the type that it will have after a step, as `shard_map`'s checks demand."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return carry
    carry = vary_like(carry)
    return vary_like(carry, jax.make_jaxpr(step)(carry).out_avals)
