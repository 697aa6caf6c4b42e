"""Sine and cosine that vectorise on a CPU in any compiled program.

An objective needs none of these, because the optimiser does the same for `jnp.sin` and `jnp.cos`.
All are within 4 ulp for every x.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pss_jax.extend import with_fast_math

__all__ = ["cos", "sin", "sinpi"]


def sin(x: ArrayLike) -> Array:
    """The sine of x."""
    return with_fast_math(jnp.sin)(_as_float(x))


def cos(x: ArrayLike) -> Array:
    """The cosine of x."""
    return with_fast_math(jnp.cos)(_as_float(x))


def sinpi(x: ArrayLike) -> Array:
    """The sine of πx, without the rounding of that product."""
    x = _as_float(x)
    turns = jnp.round(x)
    angle = (x - turns) * math.pi
    return sin(jnp.where(jnp.floor(turns * 0.5) == turns * 0.5, angle, -angle))


def _as_float(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
