"""The exact penalty function by which steps are judged when there are constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..box import Box
from .model import Model

_WEIGHT_DECAY = 0.3
_NEAR = 0.2  # how far a good step may leave a constraint, in its lengths


class Merit(NamedTuple):
    multipliers: Array
    weights: Array
    consistent: Array  # if not, the multipliers are vast, and say only how to become feasible

    def __call__(self, values: Array, box: Box) -> Array:
        return values[0] + jnp.sum(self.weights * _excess(values, box))

    def forgotten(self) -> "Merit":
        return self._replace(consistent=jnp.zeros_like(self.consistent))

    def following(self, multipliers: Array, consistent: Array) -> "Merit":
        faded = jnp.where(self.consistent, _WEIGHT_DECAY * self.weights, 0)
        return Merit(multipliers, jnp.maximum(2 * abs(multipliers), faded), consistent)

    def gains(self, model: Model, step: Array, values: Array, box: Box) -> tuple[Array, Array]:
        """Give the fall that the model promised for a step, and the fall to the `values` there."""
        level, changes = self(model.values, box), jnp.sum(step[:, None] * model.slopes, axis=0)
        promised, gained = level - self(model.values + changes, box), level - self(values, box)
        # A good step along a curved constraint leaves it a little, which the merit overrates (the
        # Maratos effect). The Lagrangian does not.
        reach = _NEAR * jnp.linalg.norm(step) * jnp.linalg.norm(model.slopes[:, 1:], axis=0)
        near = jnp.all(_excess(values, box) <= reach) & self.consistent
        fall = model._replace(values=model.values - values).lagrangian(self.multipliers)[0]
        curved = near & (promised > 0) & (fall > 0.1 * promised)
        return promised, jnp.where(curved, jnp.maximum(gained, fall), gained)


def _excess(values: Array, box: Box) -> Array:
    assert box.limits is not None
    return box.limits.excess(values[1:])
