"""How the rows of a batch are shared: each stage gets more while it improves the best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.points import Points
from ..method import State, unevaluated
from .box import Box, is_structured
from .descent import stage as descent
from .evolution.stage import FEWEST_DRAWS

DESCENT, EVOLUTION, COORDINATES = _STAGES = np.arange(3, dtype=np.int32)
NOBODY = -1
# An iteration is n + 1 evaluations, which is what a descent needs for one step.
_WEIGHTS = 1.5, 3, 1  # of each stage,
_BOOST = 20  # which a success multiplies
_LIFETIMES = 30, 150, 60  # a success fades over so many of the stage's own iterations
_LEARNING = 50  # times n + 1: the iterations in which evolution learns a shape and converges
_RECENT = 5  # generations, over which the stages' gains are compared
_TURN = 15  # iterations with which the descents open a run and close it
_OPENING = 4000  # over n + 1: more evaluations at first, since few variables allow many starts


class Shares(NamedTuple):
    success: Array  # of each stage, from 0 to 1
    gains: Array  # its recent fall of the best value, for one evaluation
    allowance: Array  # evaluations that the descents may spend
    previous: Points  # the best point before the batch that is out, without x

    @classmethod
    def opening(cls, box: Box, budget: Array) -> "Shares":
        budget, allowance = budget.astype(box.dtype), _most_allowance(box)
        # Evolution's gains come late. It gets credit for them as far as it has the time.
        in_time = jnp.minimum(budget / (_LEARNING * (box.n + 1) ** 2), 1)
        credited = np.array([not box.noisy, box.residuals is None, 0], box.dtype)
        success = jnp.where(_STAGES == EVOLUTION, in_time, 1) * credited
        if box.noisy:
            # Differences seldom survive noise. They get a try only if that costs little.
            allowance = jnp.minimum(allowance, budget / 10 - 5 * (box.n + 1))
        nothing = unevaluated(box).without_x()
        return cls(success, jnp.zeros(3, box.dtype), allowance, nothing)

    def after(
        self,
        state: State,
        box: Box,
        owners: Array,
        descents: descent.Memory,
        wanted: Array,
        generations: Array,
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
        shares = self._credited(state, box, owners, spent, descents)
        shared = rows * shares._fractions(descents, box)
        allowance = self.allowance + shared[DESCENT] - spent[DESCENT]

        left = generations - 1 - lax.rem(state.generation, generations)
        turn = _TURN * jnp.maximum((box.n + 1) / rows, 1)
        closing = (left.astype(box.dtype) < turn) & (left < generations // 5) & (not box.noisy)
        descending = wanted & ((allowance > 0) | closing)
        redrawn = rows * shared[COORDINATES] / (rows - shared[DESCENT])
        redrawn = jnp.clip(redrawn, 1, max(rows - FEWEST_DRAWS, 1))
        evolving = ~descending & (lax.iota(box.dtype, rows) + 1 > redrawn)
        evolving &= jnp.sum(evolving, dtype=jnp.int32) >= FEWEST_DRAWS
        owners = jnp.where(descending, DESCENT, jnp.where(evolving, EVOLUTION, COORDINATES))
        return shares._replace(allowance=jnp.minimum(allowance, _most_allowance(box))), owners

    def _credited(
        self, state: State, box: Box, owners: Array, spent: Array, descents: descent.Memory
    ) -> "Shares":
        best, rows = state.best, len(owners)
        finder = owners.at[state.best_evaluation - state.generation * rows].get(mode="clip")
        # A gain within the noise or the last digits is no reason to change course, and nor is one
        # that is finer than the descents can see.
        noise = descents.noise + jnp.where(finder == DESCENT, descents.resolution(box), 0)
        margin = jnp.finfo(best.value.dtype).eps ** 0.6 * abs(best.value) + noise.astype(float)
        gained = best._replace(value=best.value + jnp.nan_to_num(margin)).beats(self.previous)
        found = gained & (finder == _STAGES)

        lifetimes = np.array(_LIFETIMES, box.dtype) * (box.n + 1)
        success = jnp.where(found, 1, self.success * jnp.exp(-spent / lifetimes))
        gain = (self.previous.feasible_value - best.feasible_value).astype(box.dtype)
        gains = (1 - 1 / _RECENT) * self.gains
        gains += jnp.where(found & jnp.isfinite(gain), gain / spent, 0) / _RECENT
        return Shares(success, gains, self.allowance, best.without_x())

    def _fractions(self, descents: descent.Memory, box: Box) -> Array:
        """Weigh each success by its gain, except evolution's, whose gains come late."""
        # A descent that has been overtaken counts by its own progress: it may soon lead again.
        own = descents.progress / (box.n + 1)
        gains = jnp.maximum(self.gains, jnp.where(_STAGES == DESCENT, own, 0))
        most = jnp.maximum(gains, jnp.max(self.gains))
        relative = jnp.where((gains == most) | (_STAGES == EVOLUTION), 1, gains / most)
        weights = np.array(_WEIGHTS, box.dtype) * (1 + _BOOST * self.success * relative)
        if (specialist := _specialist(box)) is not None:
            weights += jnp.where(specialist == _STAGES, _BOOST * max(_WEIGHTS), 0).astype(box.dtype)
        return weights / jnp.sum(weights)


def _specialist(box: Box) -> np.int32 | None:
    """Name the stage that alone suits the problem. It never weighs less than a successful one."""
    if box.noisy:  # evolution's better points then seldom show as better values
        return EVOLUTION
    return DESCENT if is_structured(box) else None


def _most_allowance(box: Box) -> Array:
    return _OPENING / (box.n + 1) + _TURN * (box.n + 1)
