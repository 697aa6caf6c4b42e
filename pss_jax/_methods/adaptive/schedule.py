"""Whose turn it is. A stage gets more of the generations while it improves the best point.

One stage has each generation, so only that one learns and proposes. Runs that are computed side by
side pay for every stage that any of them uses. So each picks its stage by the same number, the
generation's place in a golden-ratio sequence, and runs with like shares mostly pick alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.linalg import divide, finite
from ..._backend.random import unit
from ..._problem.points import Points
from ..state import unevaluated
from .box import Box
from .descent.stage import Descents
from .stage import GOLDEN, Lesson

NOBODY, DESCENTS, REDRAWS, EXPLORER = np.arange(-1, 3, dtype=np.int32)
_STAGES = np.array([DESCENTS, REDRAWS, EXPLORER])
_WEIGHTS = 1.9, 0.4, 3  # of each stage without a success
_LIFETIMES = 20, 60, 90  # a success fades over so many times n + 1 of the stage's evaluations
_BOOST = 20  # by which a success multiplies a weight
_FADING = 0.7  # of the recent gains, in a generation
_LEARNING = 50  # times (n + 1)²: the evaluations in which evolution learns a shape and converges
_FAVOUR = 60  # added to the weight of a stage that alone suits the problem
_FIT_REDRAWS = 1, 0.2  # their weight in a fit over the descents', at first and later
_SCREENING = 100  # evaluations for each variable, for which the first of those holds
_ITERATIONS = 15  # with which the descents open a run and close it
_OPENING = 3000  # over n + 1: more evaluations at first, since few variables allow many starts
_LAST_PART = 0.2  # of a run, the most that they take to close it


class Schedule(NamedTuple):
    success: Array  # of each stage, from 0 to 1
    gains: Array  # its recent fall of the best value, for one evaluation
    previous: Points  # the best point before the batch that is out, without x

    @classmethod
    def opening(cls, budget: Array, box: Box) -> "Schedule":
        """Evolution's gains come late, so it gets credit as far as it has the time for them."""
        in_time = jnp.minimum(budget / (_LEARNING * (box.n + 1) ** 2), 1)
        credit = jnp.asarray([1, 0, in_time if box.residuals is None else 0], box.dtype)
        return cls(credit, jnp.zeros_like(credit), unevaluated(box).without_x())

    def after(self, owners: Array, descents: Descents | None, lesson: Lesson) -> "Schedule":
        """Credit the stage that has improved the best point by more than the noise."""
        box, best, own = lesson.box, lesson.best, owners[None] == _STAGES[:, None]
        spent = jnp.sum(own, axis=1, dtype=box.dtype)
        modest = best
        if descents is not None:
            margins = jnp.where(_STAGES == DESCENTS, descents.resolution, descents.noise)
            modest = best._replace(value=best.value + margins)
        finds = lesson.batch.value[: len(owners)] == best.value
        found = box.discounted(modest).beats(self.previous) & jnp.any(own & finds[None], axis=1)
        lifetimes = jnp.asarray(_LIFETIMES, box.dtype) * (box.n + 1)
        success = jnp.where(found, 1, self.success * jnp.exp(-spent / lifetimes))
        gain = jnp.maximum(finite(self.previous.value) - finite(best.value), 0).astype(box.dtype)
        latest = jnp.where(found, gain, 0) / jnp.maximum(spent, 1)
        gains = _FADING * self.gains + (1 - _FADING) * latest
        return Schedule(success, gains, best.without_x())

    def turn(self, descents: Descents | None, explores: bool, lesson: Lesson) -> Array:
        """Choose the stage that has the next generation."""
        box, spent = lesson.box, lesson.budget - lesson.left
        present = np.array([descents is not None, True, explores])
        first, second, third = jnp.where(present, self._weights(descents, spent, box), 0)
        place = unit(lesson.generation.astype(jnp.uint32) * GOLDEN, box.dtype)
        place *= first + second + third
        turn = jnp.where(place <= first + second, REDRAWS, EXPLORER)
        turn = jnp.where(place < first, DESCENTS, turn)
        if descents is None or box.noisy:
            return turn

        # The descents open a run and close it.
        iteration = box.n + 1
        opening = _OPENING / iteration + _ITERATIONS * iteration
        closing = _ITERATIONS * jnp.maximum(iteration, len(lesson.bits))
        opens = False if descents.is_plain_fit(box) else spent < opening
        closes = lesson.left < jnp.minimum(closing, _LAST_PART * lesson.budget)
        return jnp.where(opens | closes, DESCENTS, turn)

    def _weights(self, descents: Descents | None, spent: Array, box: Box) -> Array:
        gains, favoured = self.gains, _STAGES == EXPLORER
        suited: Any = box.noisy  # as evolution's better points then seldom show as better values
        if descents is not None and not box.noisy:
            # A descent that has been overtaken counts by its own progress: it may soon lead again.
            favoured, suited = _STAGES == DESCENTS, descents.suitability(box)
            gains = jnp.where(favoured, jnp.maximum(gains, descents.progress(box)), gains)
        most = jnp.maximum(gains, jnp.max(self.gains))
        # A success counts by its size, but for evolution's, whose gains come late.
        size = jnp.where((gains == most) | (_STAGES == EXPLORER), 1, divide(gains, most))
        weights = jnp.asarray(_WEIGHTS, box.dtype) * (1 + _BOOST * self.success * size)
        weights += jnp.where(favoured, jnp.asarray(suited, box.dtype) * _FAVOUR, 0)
        if descents is None or box.noisy or not descents.is_plain_fit(box):
            return weights
        # Many fits at once are cheapest in step. Redraws find periods early, or not at all. With a
        # gradient they need no turns, as most rows of every batch are theirs.
        early, late = (0, 0) if box.gradient else _FIT_REDRAWS
        redraws = jnp.where(spent < _SCREENING * box.n, early, late).astype(box.dtype) * _FAVOUR
        fixed = jnp.where(favoured, _WEIGHTS[DESCENTS] + suited * _FAVOUR, redraws)
        return jnp.where(_STAGES == EXPLORER, weights, fixed)
