"""The best few places where descents have ended, between which others start.

Good optima tend to share parts, and to lie apart by much the same steps. So a hop mixes the best
point with one of them, or adds the difference of two, as in differential evolution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import rows_at
from ...._problem.points import select
from ..box import Box

_SIZE = 8
_APART = 0.01  # in boxes; a nearer end competes with that member, and not with the worst


class Pool(NamedTuple):
    x: Array
    value: Array  # ∞ for a free place; those come last

    @classmethod
    def blank(cls, box: Box) -> "Pool":
        return cls(jnp.broadcast_to(box.lower, (_SIZE, box.size)), jnp.full(_SIZE, jnp.inf, float))

    def offered(self, x: Array, value: Array, box: Box) -> "Pool":
        near = abs(self.x - x[None]) * box.per_unit[None] < _APART
        rivals = jnp.all(near, axis=1) & (self.value < jnp.inf)
        place = jnp.where(jnp.any(rivals), jnp.argmax(rivals), jnp.argmax(self.value))
        taken = (jnp.arange(_SIZE, dtype=place.dtype) == place) & (value < self.value)
        return select(taken, Pool(x[None], value), self)

    def member(self, u: Array) -> Array:
        """Choose one by a uniform number."""
        count = jnp.sum(self.value < jnp.inf, dtype=u.dtype)
        return rows_at(self.x, (u * count).astype(jnp.int32))
