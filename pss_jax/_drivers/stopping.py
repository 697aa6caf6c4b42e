"""When a search stops, and what that says of its answer."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.checks import is_traced, number, whole
from .._backend.linalg import finite
from .._methods.method import Method
from .._methods.state import Findings, State


class Status(enum.IntEnum):
    """How a run ended. A failure takes precedence over the reason for stopping.

    Attributes:
        FINISHED: the budget is spent.
        TARGET_REACHED: the value is as good as `target`.
        STALLED: it has not improved for `patience` generations.
        CONVERGED: restarts agree to within `tol`.
        OUT_OF_TIME: `minimize` has reached `max_time`. This and those above are successes.
        CALLBACK_STOPPED: the callback of `minimize` asked for it.
        INFEASIBLE: no point met the constraints.
        NOT_FINITE: the best value is not finite.
        UNBOUNDED: the best point ran off toward an infinite bound.
        BAD_BOUNDS: the bounds were traced, and make no box.
        TOO_FEW_POINTS: a fit has fewer data points that count than variables.
        UNDERFLOW: a fit's residuals are too small to square.
        INTERRUPTED: an exception ended `minimize`, and has this result as its `result`.
    """

    FINISHED = 0
    TARGET_REACHED = 1
    STALLED = 2
    INFEASIBLE = 3
    NOT_FINITE = 4
    BAD_BOUNDS = 5
    OUT_OF_TIME = 6
    CALLBACK_STOPPED = 7
    CONVERGED = 8
    UNBOUNDED = 9
    TOO_FEW_POINTS = 10
    UNDERFLOW = 11
    INTERRUPTED = 12


_STANDARD_ERRORS = 3  # by which a noisy mean must beat the target
_SUCCESSES = (
    Status.FINISHED,
    Status.TARGET_REACHED,
    Status.STALLED,
    Status.CONVERGED,
    Status.OUT_OF_TIME,
)


class StopRules(NamedTuple):
    """What may end a search before its budget does. Each rule is None or a number."""

    target: Any
    patience: Any
    tol: Any

    @classmethod
    def checked(cls, target: Any, patience: Any, tol: Any) -> "StopRules":
        return cls(
            None if target is None else number("target", target),
            patience if patience is None or is_traced(patience) else whole("patience", patience, 1),
            None if tol is None else number("tol", tol, 0),
        )

    @property
    def can_stop(self) -> bool:
        return any(rule is not None for rule in self)

    def reason(self, state: State, method: Method) -> Array:
        """Give the `Status` of the rule that holds, or 0 while none does."""
        reason = jnp.zeros((), jnp.int32)
        if self.patience is not None:
            stalled = state.stalled >= jnp.asarray(self.patience).astype(jnp.int32)
            reason = jnp.where(stalled, Status.STALLED.value, reason)
        if self.tol is not None:
            reason = jnp.where(method.converged(state, self.tol), Status.CONVERGED.value, reason)
        if self.target is not None:
            goal = jnp.asarray(-self.target if state.space.maximize else self.target, float)
            doubt = (
                0
                if state.standard_error is None
                else _STANDARD_ERRORS * finite(state.standard_error)
            )
            reached = (state.best.value + doubt <= goal) & (state.violation == 0)
            reason = jnp.where(reached, Status.TARGET_REACHED.value, reason)
        # A search that has found nothing yet has nothing to stop at.
        found = state.best.informative
        if state.standard_error is not None:
            found &= ~jnp.isnan(state.standard_error)
        return jnp.where(found, reason, 0)


def verdict(state: State, reason: Array, findings: Findings) -> tuple[Array, Array]:
    """Give the status, with any failure in place of the reason, and whether it is a success."""
    falling = state.space.has_run_away(state.best.x, findings.locally_optimal)
    status = jnp.where(falling, Status.UNBOUNDED.value, reason)
    status = jnp.where(state.violation > 0, Status.INFEASIBLE.value, status)
    status = jnp.where(jnp.isfinite(state.fun), status, Status.NOT_FINITE.value)
    status = jnp.where(state.space.valid, status, Status.BAD_BOUNDS.value)
    return status, jnp.stack([status == success.value for success in _SUCCESSES]).any()
