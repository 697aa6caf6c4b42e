"""Move the centre of a noisy search onto its constraints, which are exact, so that it can win.

The search's own draws give the constraints' slopes. With those, one row of each of the last
generations before a comparison takes a Newton step toward the feasible set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import divide, dot, finite, solve
from ..._backend.projection import project
from .box import Box
from .descent.model import MOST_FOR_MATRIX

STEPS = 8
_RIDGE = 0.01  # which keeps the slopes as they are along what a batch does not span


class Restoration(NamedTuple):
    x: Array  # to evaluate next
    moved: Array  # whether it has left the centre
    slopes: Array  # in boxes, a row for each constraint

    @classmethod
    def blank(cls, box: Box) -> "Restoration | None":
        if not box.noisy or box.limits is None or box.size > MOST_FOR_MATRIX:
            return None
        slopes = jnp.zeros((len(box.limits.high), box.size), box.dtype)
        return cls(box.lower, jnp.zeros((), bool), slopes)

    def learnt(self, x: Array, values: Array, drawn: Array, box: Box) -> "Restoration":
        """Change the slopes as little as fits the rows that were `drawn` round the centre."""
        drawn = (drawn & jnp.all(jnp.isfinite(values), axis=1))[:, None]
        shares = divide(drawn[:, 0].astype(box.dtype), jnp.sum(drawn, dtype=box.dtype))
        tables = x / _units(box)[None], finite(values.astype(box.dtype))
        offsets, rises = (jnp.where(drawn, table - dot(shares, table)[None], 0) for table in tables)
        gram = dot(offsets.T, offsets)
        gram += _RIDGE * jnp.trace(gram) / box.n * jnp.eye(box.size, dtype=box.dtype)
        change = solve(gram, dot(offsets.T, rises - dot(offsets, self.slopes.T)))
        return self._replace(slopes=self.slopes + finite(change.T))

    def stepped(self, values: Array, centre: Array, restarts: Array, box: Box) -> "Restoration":
        """Go on from the constraints' `values` at `x`. While the centre is feasible, follow it."""
        assert box.limits is not None
        low, high = (limit.astype(box.dtype) for limit in box.limits)
        values, units = finite(values.astype(box.dtype)), _units(box)
        excess, room = box.limits.excess(values), box.room(self.x, units)
        margin = jnp.minimum(excess / 10, (high - low) / 2)
        slopes = jnp.where(box.continuous[None], self.slopes, 0)
        step, _ = project(
            jnp.zeros_like(self.x),
            jnp.vstack([slopes, jnp.eye(box.size, dtype=box.dtype)]),
            jnp.concatenate([low + margin - values, room.low]),
            jnp.concatenate([high - margin - values, room.high]),
        )
        moved = (self.moved | jnp.any(excess > 0)) & ~restarts
        x = jnp.where(moved, self.x + finite(step) * units, centre)
        return Restoration(box.snap(x), moved, self.slopes)


def _units(box: Box) -> Array:
    """Give units that stay the same throughout a run."""
    return box.units(box.centre, False)
