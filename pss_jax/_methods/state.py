"""A search between two generations."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.linalg import finite
from .._backend.pytree import pytree
from .._problem.points import Points
from .._problem.space import Space
from .estimate import Sample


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
    sample: Sample | None = None  # the draws at a noisy answer

    @classmethod
    def of_noisy(cls, sample: Sample) -> "Findings":
        return cls(jnp.zeros((), bool), sample=sample)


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
    def _starts(self) -> int:
        return 0 if self.start is None else len(self.start)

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

    def with_tolerances(
        self, values: Array, constants: Any = 0.0, crowded: bool = False
    ) -> "State":
        """As for a `Space`. A best point from before may then prove infeasible."""
        space, best = self.space.with_tolerances(values, constants, crowded), self.best
        if self.equalities is not None and space.tolerance is not None:
            missed = jnp.sum(jnp.maximum(abs(finite(self.equalities)) - space.tolerance, 0))
            best = best._replace(violation=jnp.maximum(self.violation, missed))
        return self.replace(space=space, best=best)

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)


def central(space: Space) -> Points:
    """Give the best point before any evaluation, round which a method may sample."""
    return unevaluated(space)._replace(x=space.encode(space.decode(space.middle)))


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
