"""How precise the values are, and how far apart that puts the points of a finite difference."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._backend.linalg import divide

PROBES = 8
_WIDEST = 0.03  # of spacings and probes, in units
_MARGIN = 4  # the spacing, relative to the one at which noise and curvature weigh the same


def probe_lengths(dtype: np.dtype) -> np.ndarray:
    """Give ever longer steps, in units, from about the least that moves a point."""
    return np.geomspace(4 * float(jnp.finfo(dtype).eps), _WIDEST, PROBES).astype(dtype)


def noise_level(changes: Array) -> Array:
    """Give each column's change at the shortest probe that changed it at all.

    A noisy value changes by its noise however short the step. A rounded one stays as it is, until
    it jumps by its last digit. An exact one changes by next to nothing.
    """
    changed = (changes != 0) & jnp.isfinite(changes)
    rows = np.arange(PROBES, dtype=np.int32)[:, None]
    shortest = jnp.min(jnp.where(changed, rows, PROBES), axis=0)
    return jnp.sum(jnp.where(rows == shortest[None], abs(changes), 0), axis=0)


def spacings(noise: Array, steepness: Array, curvatures: Array) -> Array:
    """Give each variable's spacing in units, as wide as the least precise function needs.

    Args:
        noise, steepness: (functions,); the second is about the length of each gradient.
        curvatures: (variables, functions).
    """
    # A function that looks straight here is taken to bend over one unit.
    squares = divide(noise[None], abs(curvatures) + steepness[None])
    return jnp.minimum(_MARGIN * jnp.sqrt(jnp.max(squares, axis=1)), _WIDEST)
