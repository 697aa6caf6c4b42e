"""Whether restarts keep ending at the best value, which is what `tol` asks."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..state import State
from .stage import Report

_AGREEING = 6
_EARLY = 10  # generations


class Agreement(NamedTuple):
    optima: Array  # the least values at which independent searches have ended, in order
    early: Array  # the best value once the steepest slopes were behind
    explored: Array  # whether every stage has had its chance

    @classmethod
    def blank(cls) -> "Agreement":
        unknown = jnp.full(_AGREEING, jnp.inf, float)
        return cls(unknown, unknown[0], jnp.zeros((), bool))

    def after(self, reports: Sequence[Report], state: State) -> "Agreement":
        """Put the least of the new optima in its place in the list, which drops the worst."""
        optimum = functools.reduce(jnp.fmin, (report.optimum.astype(float) for report in reports))
        above = jnp.concatenate([jnp.full(1, -jnp.inf, float), self.optima[:-1]])
        # It lags behind the best value, so that it stays above an optimum that is found at once.
        best = state.best.feasible_value
        early = jnp.where(state.generation < _EARLY, best + (self.early - best) / 4, self.early)
        early = jnp.where(early < jnp.inf, early, best)
        explored = functools.reduce(jnp.logical_and, (report.explored for report in reports))
        return Agreement(jnp.clip(optimum, above, self.optima), early, explored)

    def within(self, tol: Any, state: State) -> Array:
        """Take `tol` relative to the best value, or near 0 to its fall since early in the run."""
        best = state.best.feasible_value
        spread = jnp.max(abs(self.optima - best))
        if state.standard_error is not None:
            spread += state.standard_error
        agreeing = spread <= tol * jnp.maximum(abs(best), self.early - best)
        return agreeing & jnp.isfinite(best) & self.explored
