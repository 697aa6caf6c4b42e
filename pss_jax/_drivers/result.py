"""What a run gives back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.pytree import pytree, static
from .._methods.method import Method, State
from .stopping import verdict


@pytree
class Record:
    """What to keep of each generation. It has no leaves, so it passes through `jax.jit`.

    Args:
        history: the best value so far.
        populations: the candidates and their values.
        regions: the corners of the prominent region.
    """

    history: bool = static(default=True)
    populations: bool = static(default=False)
    regions: bool = static(default=False)


@pytree
class Result:
    """The outcome of a run.

    The shapes below are one run's, with g = `iterations + 1` generations. `sweep` puts the axis
    (runs,) before them, or (items, runs) with `over`.

    Attributes:
        x: the best point, shaped like the bounds.
        fun: its value, shape (); infinite if every evaluation gave NaN.
        violation: its total constraint violation, shape (); 0 if it is feasible.
        success: whether it is feasible, with a finite value, in sound bounds; shape ().
        status: a `Status`, as an integer of shape ().
        nfev: evaluations used, shape ().
        nit: generations after the first, shape ().
        history: the best point's value after each generation, shape (g,), so it can worsen until
            a point is feasible. After an early stop it stays level.
        populations: the candidates, if recorded, shape (g, population, *x); NaN after an early
            stop.
        values: the objective's values at `populations`, shape (g, population).
        regions: the (lower, upper) corners that each generation sampled from, if recorded, each
            of shape (g, *x).
        inequalities: the values of `constraints` at `x`, flattened to shape (m,), or None.
        equalities: those of `equalities`, likewise.
        maximize: whether a larger `fun` is better.
        standard_error: of `fun`, when `AdaptivePSS` solves a stochastic problem; else None. `x` is
            then the point expected to be best, and `fun` the mean of fresh evaluations there. It
            is NaN if the run was too short for any.
    """

    x: Any
    fun: Array
    violation: Array
    success: Array
    status: Array
    nfev: Array
    nit: Array
    history: Array | None = None
    populations: Any = None
    values: Array | None = None
    regions: tuple[Any, Any] | None = None
    inequalities: Array | None = None
    equalities: Array | None = None
    maximize: bool = static(default=False)
    standard_error: Array | None = None

    @classmethod
    def of(cls, state: State, reason: Array, method: Method, **fields: Any) -> "Result":
        status, success = verdict(state, reason)
        return cls(
            x=state.x,
            fun=state.fun,
            violation=state.violation,
            success=success,
            status=status,
            nfev=state.generation * method.population,
            nit=state.generation - 1,
            inequalities=state.inequalities,
            equalities=state.equalities,
            maximize=state.space.maximize,
            standard_error=state.standard_error,
            **fields,
        )

    def best(self) -> "Result":
        """Drop the axis of runs, keeping the best run of a sweep, or of each of its items.

        A success beats a failure, then the smaller violation wins, and then the better value.
        """
        return self if not jnp.ndim(self.fun) else _best_run(self)


@jax.jit
def _best_run(result: Result) -> Result:
    value = -result.fun if result.maximize else result.fun
    winner = jnp.lexsort((value, result.violation, ~result.success), axis=-1)[..., 0]
    axis = winner.ndim

    def take(leaf: Array) -> Array:
        index = winner.reshape(winner.shape + (1,) * (leaf.ndim - axis))
        return jnp.take_along_axis(leaf, index, axis).squeeze(axis)

    return jax.tree.map(take, result)
