"""A search between two generations."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.pytree import pytree
from .._problem.points import Points
from .._problem.space import Space


class Optima(NamedTuple):
    """Distinct local optima along an axis, the best first. Places that are left over hold NaN.

    Attributes:
        x: shaped like the bounds, after that axis. A category's index is padded with -1.
        fun: their values.
        hits: how many descents ended at each.
    """

    x: Any
    fun: Any
    hits: Any


class Findings(NamedTuple):
    """What a method knows of its answer, beside the best point."""

    locally_optimal: Array
    optima: Optima | None = None  # with flat x in search coordinates, and ∞ for NaN
    failure_rate: Array | None = None  # of the draws at a noisy answer


@pytree
class State:
    """A search between two generations.

    `x`, `fun`, `violation`, `inequalities` and `equalities` describe its best point. The last two
    are None if the problem has none, and NaN if `tell` was given only that point's violation.
    `standard_error` is as in a `Result`.
    """

    key: Array  # (2,), of the run's random stream
    generation: Array  # how many generations have been told
    space: Space
    best: Points  # its x is (n,)
    best_evaluation: Array  # which evaluation found it, counted from 0; negative if an earlier one
    stalled: Array  # generations since it last improved
    memory: Any  # the method's own
    start: Array | None = None  # (rows, n) of x0, which replace the first candidates
    exact: Array | None = None  # (n,): the best as evaluated, where a logarithm would round it
    best_constraints: Array | None = None  # (m + p,): the inequalities and then the equalities
    standard_error: Array | None = None  # of `fun`, where that is a mean of noisy values

    @property
    def x(self) -> Any:
        return self.space.unravel(self._flat_x)

    @property
    def _flat_x(self) -> Array:
        return self.best.x if self.exact is None else self.exact

    @property
    def fun(self) -> Array:
        return -self.best.value if self.space.maximize else self.best.value

    @property
    def violation(self) -> Array:
        violation = self.best.violation
        return jnp.zeros_like(self.best.value) if violation is None else violation

    @property
    def inequalities(self) -> Array | None:
        counts, values = self.space.counts, self.best_constraints
        if counts is None or values is None or not counts.inequalities:
            return None
        return values[..., : counts.inequalities]

    @property
    def equalities(self) -> Array | None:
        counts, values = self.space.counts, self.best_constraints
        if counts is None or values is None or not counts.equalities:
            return None
        return values[..., counts.inequalities :]

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)


def unevaluated(space: Space, *rows: int) -> Points:
    """Make placeholders inside the box that any successful evaluation beats.

    Args:
        space: the state's.
        *rows: the leading shape; none for one point.
    """
    worst = jnp.full(rows, jnp.inf, float)
    corner = space.encode(space.least)
    if space.stretch is not None and not space.stretched:
        corner = jnp.where(space.stretch.applies, space.stretch.origin, corner)
    corner = jnp.broadcast_to(corner, (*rows, space.size))
    return Points(corner, worst, worst if space.constrained else None)
