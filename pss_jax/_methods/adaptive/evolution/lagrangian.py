"""An augmented Lagrangian, by which evolution ranks its draws when there are constraints.

Ranking by violation would confine the region to a thin band, along which it cannot move (Arnold &
Porter 2015). Each constraint's penalty follows the spread of its values, so they need no scaling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide, dot
from ...._problem.constraints import Limits

_PENALTY_RATE = 0.2
_MULTIPLIER_RATE = 0.3


class Lagrangian(NamedTuple):
    multipliers: Array
    penalties: Array  # 0 until a batch has shown their scale

    @classmethod
    def blank(cls, limits: Limits) -> "Lagrangian":
        return cls(jnp.zeros_like(limits.high), jnp.zeros_like(limits.high))

    def ranking(
        self, values: Array, constraints: Array, rate: Array, limits: Limits
    ) -> tuple["Lagrangian", Array]:
        """Learn from a batch, and give the levels by which to rank it; ∞ where a row failed."""
        constraints = jnp.maximum(constraints, -1e15)  # -∞ is met
        sound = jnp.isfinite(values) & jnp.all(jnp.isfinite(constraints), axis=1)
        values, constraints = jnp.where(sound, values, 0), jnp.where(sound[:, None], constraints, 0)
        plain = values + dot(constraints, self.multipliers)
        centres, spreads = _moments(jnp.column_stack([plain, constraints]), sound)
        spread, centre, spreads = jnp.where(spreads[0] > 0, spreads[0], 1), centres[1:], spreads[1:]

        suited = divide(spread, spreads * (spreads + limits.excess(centre)))
        known = (self.penalties > 0) & (suited > 0)
        blended = self.penalties ** (1 - _PENALTY_RATE) * suited**_PENALTY_RATE
        penalties = jnp.where(known, blended, jnp.maximum(suited, self.penalties))
        penalties = jnp.where(penalties < jnp.inf, penalties, 0)
        force = penalties * Lagrangian(self.multipliers, penalties)._beyond(centre[None], limits)[0]
        step = _MULTIPLIER_RATE * rate.astype(force.dtype) * (force - self.multipliers)
        learnt = Lagrangian(self.multipliers + step, penalties)
        levels = values + dot(learnt._beyond(constraints, limits) ** 2, penalties / 2)
        return learnt, jnp.where(sound & ~jnp.isnan(levels), levels, jnp.inf)

    def _beyond(self, constraints: Array, limits: Limits) -> Array:
        """Say how far each value lies outside its limits, once its multiplier has shifted it."""
        shifted = constraints + divide(self.multipliers, self.penalties)[None]
        return shifted - jnp.clip(shifted, limits.low[None], limits.high[None])


def _moments(table: Array, rows: Array) -> tuple[Array, Array]:
    """Give each column's mean and mean absolute deviation over the marked rows."""
    shares = divide(rows.astype(table.dtype), jnp.sum(rows, dtype=table.dtype))
    mean = dot(shares, table)
    deviation = dot(shares, abs(table - mean[None]))
    # The mean of equal numbers can differ from them by rounding.
    return mean, jnp.where(deviation > 8 * jnp.finfo(table.dtype).eps * abs(mean), deviation, 0)
