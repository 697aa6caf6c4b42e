"""How far an equality may be missed where the user has not said: a small share of its own size."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.linalg import divide, finite
from .._backend.random import unit

LOOSEST = 1e-4  # for a size of 1 or more
_PROBES = 15
_LEAST_CONSTANT = 1e-6  # of the typical value; a smaller one is 0 but for rounding
_ROUNDING = 4  # units in the last place of the variables
_GOLDEN = np.uint32(0x9E3779B9)  # 2**32 / φ


def probes(size: int, dtype: Any) -> Array:
    """Give rows of a lattice in the unit cube, which are the same for every run."""
    rows, columns = (lax.broadcasted_iota(jnp.uint32, (_PROBES, size), axis) for axis in (0, 1))
    return unit((rows + 1) * (2 * columns**2 + 1) * _GOLDEN, dtype)


def tolerances(values: Array, constants: Any, resolution: Array, crowded: bool) -> Array:
    """Give each equality's tolerance, as a power of ten so that samples mostly agree on it.

    Args:
        values: of the equalities, a row for each of some points across the box.
        constants: their values at the origin, or 0 if unknown. A total of 50 µm has that size,
            however wide the box.
        resolution: the share of the box by which rounding moves a variable.
        crowded: whether the points may have been chosen for meeting the equalities.
    """
    sizes, constants = abs(finite(lax.stop_gradient(values))), abs(finite(constants))
    telling = jnp.sum(sizes > 0, axis=0)
    middle = len(sizes) - 1 - (0 if crowded else 1) * (telling // 2)
    typical = jnp.take_along_axis(jnp.sort(sizes, axis=0), middle[None], axis=0)[0]
    size = jnp.where(
        constants > _LEAST_CONSTANT * typical, jnp.minimum(constants, typical), typical
    )
    share = jnp.maximum(size, _ROUNDING * resolution.astype(size.dtype) * typical / LOOSEST)
    decade = jnp.round(jnp.log10(jnp.where(share > 0, jnp.minimum(share, 1), 1)))
    return lax.stop_gradient(jnp.where(decade < 0, LOOSEST * 10**decade, LOOSEST))


def resolution(least: Array, most: Array) -> Array:
    magnitudes = divide(jnp.maximum(abs(least), abs(most)), most - least)
    return jnp.finfo(least.dtype).eps * jnp.max(magnitudes)
