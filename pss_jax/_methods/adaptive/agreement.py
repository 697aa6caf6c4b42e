"""Whether restarts keep ending at the best value, which is what `tol` asks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.linalg import finite
from ..state import State
from .stage import Lesson

_AGREEING = 6  # searches
_EARLY = 10  # generations, after which the steepest slopes are behind
_LAG = 0.25  # of the early value behind the best, so that it stays above an optimum found at once


class Agreement(NamedTuple):
    optima: Array  # the least values at which independent searches have ended, in order
    early: Array  # the best value early in the run

    @classmethod
    def blank(cls) -> "Agreement":
        return cls(jnp.full(_AGREEING, jnp.inf, float), jnp.full((), jnp.inf, float))

    def after(self, optimum: Array, lesson: Lesson) -> "Agreement":
        """Put a new optimum in its place in the list, which drops the worst."""
        above = jnp.pad(self.optima[:-1], (1, 0), constant_values=-jnp.inf)
        best = lesson.best.feasible_value
        lagging = (1 - _LAG) * finite(best) + _LAG * self.early
        early = jnp.where(lesson.generation < _EARLY, lagging, self.early)
        return Agreement(
            jnp.clip(optimum, above, self.optima), jnp.where(early < jnp.inf, early, best)
        )

    def within(self, tol: Any, state: State) -> Array:
        """Take `tol` relative to the best value, or near 0 to its fall since early in the run."""
        best = finite(state.best.feasible_value)
        spread = jnp.max(abs(self.optima - best))
        if state.standard_error is not None:
            spread += jnp.where(jnp.isnan(state.standard_error), jnp.inf, state.standard_error)
        agreeing = spread <= tol * jnp.maximum(abs(best), finite(self.early) - best)
        return agreeing & jnp.isfinite(state.best.feasible_value)
