"""Move the centre of a noisy search onto its constraints, which are exact, so that it can win.

The search's own draws give the constraints' slopes. With those, one row of each of the last
generations before a comparison takes a Newton step toward the feasible set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import dot, finite, ridge
from ..._problem.space import Space
from .box import Box
from .descent.model import MOST_FOR_MATRIX, room
from .descent.projection import project

STEPS = 8


class Restoration(NamedTuple):
    x: Array  # to evaluate next
    moved: Array  # whether it has left the centre
    slopes: Array  # in boxes, a row for each constraint

    @classmethod
    def blank(cls, space: Space) -> "Restoration | None":
        if not space.noisy or space.limits is None or space.size > MOST_FOR_MATRIX:
            return None
        slopes = jnp.zeros((len(space.limits.high), space.size), space.dtype)
        return cls(space.lower, jnp.zeros((), bool), slopes)

    def learnt(self, x: Array, values: Array, drawn: Array, box: Box) -> "Restoration":
        """Change the slopes as little as fits the rows that were `drawn` round the centre."""
        drawn = (drawn & jnp.isfinite(jnp.sum(values, axis=1)))[:, None]
        offsets, rises = (
            jnp.where(drawn, table - jnp.mean(table, 0, where=drawn, keepdims=True), 0)
            for table in (x * box.per_unit[None], values.astype(box.dtype))
        )
        size = jnp.linalg.norm(offsets) / jnp.sqrt(box.n)
        unexplained = (rises - dot(offsets, self.slopes.T)).T
        change = ridge(offsets / size, unexplained / size, jnp.full(box.size, 0.1, box.dtype))
        return self._replace(slopes=self.slopes + finite(change))

    def stepped(self, values: Array, centre: Array, restarts: Array, box: Box) -> "Restoration":
        """Go on from the constraints' `values` at `x`. While the centre is feasible, follow it."""
        assert box.limits is not None
        values, (low, high) = values.astype(box.dtype), (a.astype(box.dtype) for a in box.limits)
        excess = box.limits.excess(values)
        margin = jnp.minimum(excess / 10, (high - low) / 2)
        slopes, walls = jnp.where(box.continuous[None], self.slopes, 0), room(self.x, box)
        step, _ = project(
            jnp.zeros_like(self.x),
            jnp.vstack([slopes, jnp.eye(box.size, dtype=box.dtype)]),
            jnp.concatenate([low + margin - values, walls.low]),
            jnp.concatenate([high - margin - values, walls.high]),
        )
        moved = (self.moved | jnp.any(excess > 0)) & ~restarts
        x = jnp.where(moved, self.x + finite(step) * box.units, centre)
        return Restoration(box.snap(x), moved, self.slopes)
