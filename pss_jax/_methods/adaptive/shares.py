"""How the rows of a batch are shared: each stage gets more while it improves the best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.points import Points
from ..method import State, unevaluated
from .box import Box
from .evolution.stage import FEWEST_DRAWS

DESCENT, EVOLUTION, COORDINATES = _STAGES = np.arange(3, dtype=np.int32)
NOBODY = -1
# An iteration is n + 1 evaluations, which is what a descent needs for one step.
_FLOORS = 1, 1, 0.3  # each stage's least weight,
_PEAKS = 24, 8, 8  # and what a success adds to it
_CONSTRAINED_FLOOR = 6  # of the descents, which alone follow constraints closely
_NOISY_FLOOR = 30  # of evolution, whose better points then seldom show as better values
_LIFETIME = 30  # a success fades over so many of the stage's own iterations
_RECENT = 5  # iterations, over which the stages' gains are compared
_TURN = 15  # iterations with which the descents open a run and close it
_OPENING = 1000  # more evaluations for the opening, since with few variables they try many starts


class Shares(NamedTuple):
    success: Array  # of each stage, from 0 to 1
    gains: Array  # its recent fall of the best value, for one evaluation
    allowance: Array  # evaluations that the descents may spend
    previous: Points  # the best point before the batch that is out, without x

    @classmethod
    def opening(cls, box: Box) -> "Shares":
        success = jnp.asarray(_STAGES != COORDINATES, box.dtype)
        return cls(success, 0 * success, _most_allowance(box), unevaluated(box).without_x())

    def after(
        self, state: State, box: Box, owners: Array, wanted: Array, generations: Array
    ) -> tuple["Shares", Array]:
        """Credit the stage that has improved the best point. Also give the next rows' owners.

        The descents take the rows that they want, in the generations that they can afford. The
        others share the rest.

        Args:
            owners: the stage of each row of the batch that has come in.
            wanted: marks the rows of the next batch that the descents want.
            generations: of the whole run.
        """
        rows, spent = len(owners), jnp.sum(owners[None] == _STAGES[:, None], 1, dtype=box.dtype)
        shares = self._credited(state, box, owners, spent)
        shared = rows * shares._fractions(box)
        allowance = self.allowance + shared[DESCENT] - spent[DESCENT]

        left = generations - 1 - lax.rem(state.generation, generations)
        turn = _TURN * jnp.maximum((box.n + 1) / rows, 1)
        closing = (left.astype(box.dtype) < turn) & (left < generations // 5)
        descending = wanted & ((allowance > 0) | closing)
        redrawn = jnp.clip(shared[COORDINATES], 1, max(rows - FEWEST_DRAWS, 1))
        evolving = ~descending & (lax.iota(box.dtype, rows) + 1 > redrawn)
        evolving &= jnp.sum(evolving, dtype=jnp.int32) >= FEWEST_DRAWS
        owners = jnp.where(descending, DESCENT, jnp.where(evolving, EVOLUTION, COORDINATES))
        return shares._replace(allowance=jnp.minimum(allowance, _most_allowance(box))), owners

    def _credited(self, state: State, box: Box, owners: Array, spent: Array) -> "Shares":
        best, rows, iteration = state.best, len(owners), box.n + 1
        finder = owners.at[state.best_evaluation - state.generation * rows].get(mode="clip")
        # A gain in the last digits is no reason to change course.
        margin = jnp.finfo(best.value.dtype).eps ** 0.6 * abs(best.value)
        gained = best._replace(value=best.value + jnp.nan_to_num(margin)).beats(self.previous)
        found = gained & (finder == _STAGES)

        # Evolution has n²/2 correlations to learn before it can succeed.
        lifetimes = _LIFETIME * iteration * jnp.where(_STAGES == EVOLUTION, iteration / 2, 1)
        success = jnp.where(found, 1, self.success * jnp.exp(-spent / lifetimes))
        gain = (self.previous.feasible_value - best.feasible_value).astype(box.dtype)
        gains = self.gains * jnp.exp(-jnp.minimum(rows / iteration, 1) / _RECENT)
        gains += jnp.where(found & jnp.isfinite(gain), gain / spent, 0)
        return Shares(success, gains, self.allowance, best.without_x())

    def _fractions(self, box: Box) -> Array:
        """Weigh each success by its gain, except evolution's, whose gains come late."""
        most = jnp.max(self.gains)
        relative = jnp.where((self.gains == most) | (_STAGES == EVOLUTION), 1, self.gains / most)
        floors = np.array(_FLOORS, box.dtype)
        if box.constrained:
            floors[DESCENT] = _CONSTRAINED_FLOOR
        if box.noisy:
            floors[EVOLUTION] = _NOISY_FLOOR
        weights = floors + np.array(_PEAKS, box.dtype) * self.success * relative
        return weights / jnp.sum(weights)


def _most_allowance(box: Box) -> Array:
    return _OPENING + _TURN * (box.n + 1)
