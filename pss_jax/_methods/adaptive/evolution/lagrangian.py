"""An augmented Lagrangian, by which the region ranks its draws when there are constraints.

Ranking by violation would confine the region to a thin band, along which it cannot move. The
penalties follow the spread of each batch, so the constraints need no scaling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.linalg import divide
from ...._problem.constraints import Limits

_PENALTY_RATE = 0.2
_MULTIPLIER_RATE = 0.3


class Lagrangian(NamedTuple):
    multipliers: Array
    penalties: Array  # 0 until a batch has shown their scale

    @classmethod
    def blank(cls, limits: Limits) -> "Lagrangian":
        return cls(jnp.zeros_like(limits.high), jnp.zeros_like(limits.high))

    def __call__(self, values: Array, constraints: Array, limits: Limits) -> Array:
        forces = self._forces(constraints, limits)
        levels = values + jnp.sum(divide(forces**2, 2 * self.penalties[None]), axis=1)
        return jnp.where(jnp.isnan(levels), jnp.inf, levels)

    def adapted(
        self,
        values: Array,
        constraints: Array,
        drawn: Array,
        rate: Array,
        limits: Limits,
    ) -> "Lagrangian":
        """Learn from the rows of a batch that are marked as `drawn` from the region."""
        constraints = jnp.maximum(constraints, -1e15)
        sound = drawn & jnp.isfinite(values + jnp.sum(constraints, axis=1))
        plain = values + jnp.sum(constraints * self.multipliers[None], axis=1)
        _, spread = _moments(plain[:, None], sound)
        centre, spreads = _moments(constraints, sound)
        spread = jnp.where(spread > 0, spread, 1)
        suited = divide(spread, spreads * (spreads + limits.excess(centre)))
        known = (self.penalties > 0) & (suited > 0)
        blended = self.penalties * (suited / self.penalties) ** _PENALTY_RATE
        penalties = jnp.where(known, blended, jnp.maximum(suited, self.penalties))
        force = self._replace(penalties=penalties)._forces(centre[None], limits)[0]
        multipliers = self.multipliers + _MULTIPLIER_RATE * rate.astype(force.dtype) * (
            force - self.multipliers
        )
        usable = jnp.isfinite(multipliers + penalties)
        return Lagrangian(jnp.where(usable, multipliers, 0), jnp.where(usable, penalties, 0))

    def _forces(self, constraints: Array, limits: Limits) -> Array:
        """Give the derivative by each constraint's value."""
        shifted = constraints + divide(self.multipliers, self.penalties)[None]
        beyond = shifted - jnp.clip(shifted, limits.low[None], limits.high[None])
        return self.penalties[None] * jnp.where(constraints == -jnp.inf, 0, beyond)


def _moments(table: Array, rows: Array) -> tuple[Array, Array]:
    """Give each column's mean and mean absolute deviation over the marked rows."""
    count = jnp.maximum(jnp.sum(rows, dtype=table.dtype), 1)
    mean = jnp.sum(jnp.where(rows[:, None], table, 0), axis=0) / count
    deviation = jnp.sum(jnp.where(rows[:, None], abs(table - mean[None]), 0), axis=0) / count
    # The mean of equal numbers can differ from them by rounding.
    return mean, jnp.where(deviation > 4 * jnp.finfo(table.dtype).eps * abs(mean), deviation, 0)
