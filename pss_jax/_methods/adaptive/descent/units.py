"""Find the problem's own unit of length for each variable, whatever its bounds and origin.

A guess is kept unless the functions bend well within it, or hardly change across it.
"""

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, finite
from ..box import Box
from .given import Given
from .model import Model
from .stencil import Stencil

ROUNDS = 6  # of measuring, at most
_BLIND_ROUNDS = 3  # in which a variable with no effect at all is tried over longer distances
_MOST_CHANGE = 1e3  # of such a variable's unit in a round, and of one with a neighbour that failed
_LEAST_EFFECT = 1e-2  # of a unit, as a share of the value
_CLOSE = 10  # a factor that is not worth another round


def measured(
    model: Model, stencil: Stencil | Given, units: Array, rounds: Array, box: Box
) -> tuple[Array, Array]:
    """Give better units from a first stencil, and whether they differ enough to measure again."""
    sizes, slopes, curvatures = _effects(model, stencil, units, box)
    # A value may be 0 by chance, and a constraint's is so by design.
    reach = jnp.max(finite(slopes * divide(slopes, curvatures)), axis=0)
    reach = reach.at[1:].add(jnp.max(slopes[:, 1:], axis=0))
    bent = jnp.sqrt(jnp.max(divide(curvatures, (sizes + reach)[None]), axis=1))
    changed = jnp.maximum(divide(slopes, sizes[None]), jnp.sqrt(divide(curvatures, sizes[None])))
    effect = jnp.max(jnp.where(sizes[None] > 0, changed, jnp.sign(slopes)), axis=1) / _LEAST_EFFECT
    shrinkage = jnp.maximum(jnp.minimum(effect, 1), bent)

    x = stencil.centre
    back = jnp.maximum(units / box.units(x, True), 1)
    blind = jnp.where(rounds > ROUNDS - _BLIND_ROUNDS, 1 / _MOST_CHANGE, back)
    shrinkage = jnp.where(shrinkage > 0, shrinkage, blind)
    if isinstance(stencil, Stencil):
        shrinkage = jnp.where(stencil.failed(box), _MOST_CHANGE, shrinkage)
    shrinkage = jnp.clip(shrinkage, _MOST_CHANGE**-2, _MOST_CHANGE**2)
    least = jnp.finfo(box.dtype).eps ** 0.7 * abs(x)
    suited = jnp.minimum(jnp.maximum(units / shrinkage, least), box.width)
    suited = jnp.where(box.continuous, suited, units)
    return suited, jnp.any((suited > _CLOSE * units) | (units > _CLOSE * suited)) & (rounds > 0)


def _effects(
    model: Model, stencil: Stencil | Given, units: Array, box: Box
) -> tuple[Array, Array, Array]:
    """Give each function's size, and its slope and curvature along each variable.

    A fit's residuals count as one function, by their norm. What is lost in the noise is 0.
    """
    sizes, noise = abs(model.values), model.noise
    slopes, curvatures = abs(model.slopes), abs(model.curvatures)
    if model.hessian is not None:
        sizes = sizes.at[0].set(jnp.sqrt(sizes[0]))
        slopes = slopes.at[:, 0].set(jnp.sqrt(curvatures[:, 0] / 2))
        error = divide(noise[0], 2 * sizes[0] + jnp.sqrt(noise[0]))
    if isinstance(stencil, Given):  # no curvature is known, so take the least that is likely
        sizes, slopes = sizes[:1], slopes[:, :1]
        return sizes, slopes, finite(slopes * divide(slopes, sizes[None])) * _LEAST_EFFECT
    if stencil.residuals is not None:
        curvatures = curvatures.at[:, 0].set(stencil.residual_curvatures(units, box))
        count = jnp.sum(stencil.residuals[0] != 0, dtype=box.dtype)  # of those that are not masked
        noise = noise.at[0].set(error * jnp.sqrt(count))
    near = abs(stencil.offsets[0] / units)[:, None]
    slopes = jnp.where(slopes * near > noise[None], slopes, 0)
    return sizes, slopes, jnp.where(curvatures * near**2 > 10 * noise[None], curvatures, 0)
