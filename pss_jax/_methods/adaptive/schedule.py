"""How the generations are shared between the local stage and the global one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .context import Generation, Report


class Schedule(NamedTuple):
    local: Array  # whether it is the local stage's turn
    credit: Array  # iterations that it is owed
    leading: Array  # whether it, and not the global stage, found the best basin
    rough: Array
    unpolished: Array  # whether the best point is news to it
    resuming: Array  # whether its turn has only just begun
    fruitless: Array  # restarts of the global stage since that last gained

    @classmethod
    def opening(cls, credit: Array) -> "Schedule":
        yes = jnp.ones((), bool)
        return cls(yes, credit, yes, ~yes, yes, yes, jnp.zeros((), jnp.int32))

    def after_local(
        self, told: Generation, report: Report, period: int, separable: Array | None
    ) -> "Schedule":
        """Charge for the generation, and refund a gain. Stand aside on a rough function."""
        rough, own_gain = (self.rough | report.rough) & ~report.smooth, told.gained & ~told.scouted
        # On a separable function, scouts outrun a descent that is still learning the curvature.
        paid = own_gain if separable is None else own_gain | (told.gained & separable)
        credit = self.credit - 1 / period + jnp.where(paid & ~rough, told.tuning.refund, 0)
        credit = jnp.where(rough & report.rough, 0, credit).astype(self.credit.dtype)
        return self._replace(
            local=credit > 0,
            credit=credit,
            leading=self.leading | (own_gain & report.explored),
            rough=rough,
            unpolished=told.scouted | (self.unpolished & ~report.polishing & ~own_gain),
            resuming=self.resuming & ~report.stepped,
        )

    def after_global(
        self, told: Generation, restarted: Array, period: int, iterations: int
    ) -> "Schedule":
        """Earn credit toward a turn: fast if the local stage leads, or restarts have not paid."""
        gained, tuning = told.gained, told.tuning
        leading = self.leading & ~gained
        fruitless = jnp.where(gained, 0, self.fruitless + restarted.astype(jnp.int32))
        rate = jnp.where(fruitless >= tuning.fruitless, tuning.fruitless_rate, tuning.trailing_rate)
        rate = jnp.where(leading & (fruitless >= 1), tuning.leading_rate, rate)
        if told.space.constrained:
            rate = jnp.where(
                leading, tuning.constrained_rate, jnp.maximum(rate, tuning.fruitless_rate)
            )
        rate = jnp.where(self.rough, tuning.rough_rate, rate).astype(self.credit.dtype)
        credit = self.credit + rate / period
        # Runs side by side begin their turns together, so that mostly one stage is computed.
        due = told.number % max(iterations // 12, 1) == 0
        # The run ends in a descent, unless they have failed on this function.
        last = (iterations - told.number <= tuning.last_turn * period) & ~self.rough
        return self._replace(
            local=((credit >= tuning.turn) & due) | last,
            credit=jnp.where(last, jnp.maximum(credit, tuning.last_turn), credit),
            leading=leading,
            unpolished=self.unpolished | gained,
            resuming=jnp.ones((), bool),
            fruitless=fruitless,
        )
