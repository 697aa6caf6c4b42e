"""The driver's loop, made to work under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.transforms import any_run, by_platform, vary_like

T = TypeVar("T")
_BETWEEN_CHECKS = 16


def scan_while(
    step: Callable[[T], tuple[T, Any]],
    carry: T,
    length: int,
    running: Callable[[T], Array] | None,
    exactly: bool = True,
) -> tuple[T, Any]:
    """Scan `step`, and leave early once `running` is false for every run in a batch.

    Rows of the output that were never reached are zero. Unless it must stop `exactly`, an
    accelerator takes several steps between two checks, each of which waits for the host. It may
    then go past `length` too.
    """
    carry = _settle_variance(step, carry)
    if running is None:
        return lax.scan(lambda carry, _: step(carry), carry, length=length)

    def body(loop: tuple[Array, T, Any]) -> tuple[tuple[Array, T, Any], None]:
        index, carry, outputs = loop
        carry, output = step(carry)
        # JAX drops a row that is past the end.
        outputs = jax.tree.map(lambda rows, row: rows.at[index].set(row), outputs, output)
        return (index + 1, carry, outputs), None

    def unchecked(loop: tuple[Array, T, Any]) -> tuple[Array, T, Any]:
        if exactly:
            return body(loop)[0]
        count = by_platform(cpu=1, accelerator=min(_BETWEEN_CHECKS, length))
        return lax.fori_loop(0, count, lambda _, loop: body(loop)[0], loop)  # type: ignore[no-any-return]

    output = jax.eval_shape(step, carry)[1]
    outputs = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), output)
    # A batched condition would make JAX copy all of the output on every step.
    _, carry, outputs = lax.while_loop(
        lambda loop: (loop[0] < length) & any_run(running(loop[1])),
        unchecked,
        _settle_variance(body, (jnp.zeros((), jnp.int32), carry, outputs)),
    )
    return carry, outputs


def _settle_variance(step: Callable[[T], Any], carry: T) -> T:
    """Give a carry the type that it will have after a step, as `shard_map`'s checks demand."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return carry
    carry = vary_like(carry)
    return vary_like(carry, jax.make_jaxpr(step)(carry).out_avals)
