"""A sum of costly terms, laid out for a CPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from pss_jax._backend.transforms import own_kernel


def sum_terms(term: Callable[[Array], Array], x: ArrayLike) -> Array:
    """Compute `jnp.sum(term(x))` for an elementwise `term` that uses no other array.

    Under `vmap`, the terms of all candidates and runs go through one long vector loop instead of
    a short loop for each candidate.

    >>> float(sum_terms(jnp.square, jnp.array([3.0, 4.0])))
    25.0
    """

    @custom_vmap
    def flattened(x: Array) -> Array:
        return own_kernel(term, x)

    @flattened.def_vmap
    def flatten_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
        return flattened(x.ravel()).reshape(x.shape), True

    @jax.custom_jvp
    def terms(x: Array) -> Array:
        return flattened(x)

    @terms.defjvp
    def terms_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return jax.jvp(term, primals, tangents)

    return jnp.sum(terms(jnp.asarray(x)))
