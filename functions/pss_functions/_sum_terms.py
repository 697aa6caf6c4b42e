"""A sum of costly terms, for programs outside the optimiser."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pss_jax.extend import with_fast_math


def sum_terms(term: Callable[[Array], Array], x: ArrayLike) -> Array:
    """Compute `jnp.sum(term(x))` with the vectorised maths that an objective gets anyway.

    Args:
        term: an elementwise function.
        x: its argument.

    >>> float(sum_terms(jnp.square, jnp.array([3.0, 4.0])))
    25.0
    """
    return with_fast_math(lambda x: jnp.sum(term(x)))(jnp.asarray(x))
