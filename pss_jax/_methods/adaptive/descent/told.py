"""A batch as the descents read it."""

import jax
import jax.numpy as jnp
from jax import Array

from ...._problem.evaluations import Evaluations
from ...told import constraint_table
from ..box import Box
from .model import fits_residuals
from .stencil import Told


def read(batch: Evaluations, sizes: Array | None, box: Box) -> tuple[Told, Array | None]:
    """Also give the constraints' sizes, by which they are divided so that squares fit in float32.

    Those are 0 until known, and then stay as they are.
    """
    values, slopes, residuals = batch.value[:, None], batch.slopes, batch.residuals
    rows, outputs = len(values), 1 if box.residuals is None else box.residuals
    # Earlier or failed evaluations may lack these.
    if box.residuals is not None and residuals is None:
        residuals = jnp.full((rows, outputs), jnp.nan)
    if box.gradient and slopes is None:
        slopes = jnp.zeros((rows, outputs + (0 if sizes is None else len(sizes)), box.size))
    if (constraints := constraint_table(batch, box)) is not None and sizes is not None:
        least = jnp.min(jnp.where(abs(constraints) > 0, abs(constraints), jnp.inf), axis=0)
        sizes = jnp.where(sizes > 0, sizes, jnp.where(least < jnp.inf, least, 1))
        # A constraint of -∞ is met, and must not turn sums into NaN.
        values = jnp.concatenate([values, jnp.maximum(constraints / sizes[None], -1e30)], axis=1)
        slopes = None if slopes is None else slopes.at[:, outputs:].divide(sizes[None, :, None])
    if residuals is not None and not fits_residuals(box):
        if slopes is not None:
            gradient = 2 * jnp.sum(residuals[..., None] * slopes[:, :outputs], 1, keepdims=True)
            slopes = jnp.concatenate([gradient, slopes[:, outputs:]], axis=1)
        residuals = None
    return jax.tree.map(lambda a: a.astype(box.dtype), Told(values, residuals, slopes)), sizes
