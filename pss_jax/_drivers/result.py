"""What a run gives back."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.pytree import pytree, static
from .._methods.method import State


class Status(enum.IntEnum):
    """How a run ended. A failure takes precedence over the reason for stopping."""

    FINISHED = 0
    TARGET_REACHED = 1
    STALLED = 2
    INFEASIBLE = 3
    NOT_FINITE = 4
    BAD_BOUNDS = 5
    OUT_OF_TIME = 6  # `minimize` only
    CALLBACK_STOPPED = 7  # `minimize` only


@pytree
class Record:
    """What to keep of each generation. It has no leaves, so it passes through `jax.jit`."""

    history: bool = static(default=True)
    populations: bool = static(default=False)
    regions: bool = static(default=False)


@pytree
class Result:
    """The outcome of a run, or of several along a leading axis.

    Attributes:
        x: the best point, shaped like the bounds.
        fun: its value; infinite if every evaluation gave NaN.
        violation: its total constraint violation, 0 if it is feasible.
        success: whether it is feasible, with a finite value, in sound bounds.
        status: a `Status`, as an integer.
        nfev: evaluations used.
        nit: generations after the first.
        history: the best point's value after each generation, so it can worsen until a point
            is feasible. After an early stop it stays level.
        populations: each generation's candidates, if recorded; NaN after an early stop.
        values: the objective's values at `populations`.
        regions: the (lower, upper) corners that each generation sampled from, if recorded.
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


def stop_reason(state: State, target: Any, patience: Any) -> Array:
    """Give the `Status` of the stop rule that holds, or 0 while none does."""
    reason = jnp.zeros((), jnp.int32)
    if patience is not None:
        stalled = state.stalled >= jnp.asarray(patience).astype(jnp.int32)
        # A search that has found nothing yet has nothing to stall on.
        reason = jnp.where(stalled & state.best.informative, Status.STALLED.value, reason)
    if target is not None:
        goal = jnp.asarray(-target if state.space.maximize else target, float)
        reached = (state.best.value <= goal) & (state.violation == 0) & state.best.informative
        reason = jnp.where(reached, Status.TARGET_REACHED.value, reason)
    return reason


def final_status(state: State, reason: Array) -> Array:
    """Put any failure in the place of the reason for stopping."""
    status = jnp.where(state.violation > 0, Status.INFEASIBLE.value, reason)
    status = jnp.where(jnp.isfinite(state.fun), status, Status.NOT_FINITE.value)
    return jnp.where(state.space.valid, status, Status.BAD_BOUNDS.value)
