"""When a search stops, and what that says of its answer."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.checks import has_nan, is_traced, number, whole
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
        BAD_SETTING: a traced setting, such as `alpha`, was out of its range.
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
    BAD_SETTING = 13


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
        check_patience: Any = number if is_traced(patience) else whole
        return cls(
            None if target is None else number("target", target),
            None if patience is None else check_patience("patience", patience, 1),
            None if tol is None else number("tol", tol, 0),
        )

    @property
    def can_stop(self) -> bool:
        return any(rule is not None for rule in self)

    def reason(self, state: State, method: Method) -> Array:
        """Give the `Status` of the rule that holds, or 0 while none does."""
        reason = jnp.zeros((), jnp.int32)
        if self.patience is not None:
            stalled = state.stalled.astype(float) >= jnp.asarray(self.patience, float)
            reason = jnp.where(stalled, Status.STALLED.value, reason)
        if self.tol is not None:
            reason = jnp.where(method.converged(state, self.tol), Status.CONVERGED.value, reason)
        # A search that has found nothing yet has nothing to stop at.
        found = state.best.informative
        if state.standard_error is not None:
            found &= ~jnp.isnan(state.standard_error)
        return self.with_target(state, jnp.where(found, reason, 0))

    def with_target(self, state: State, reason: Any) -> Array:
        """Give `TARGET_REACHED` in place of the `reason` if that is sure. One draw is no proof."""
        error = state.standard_error
        if self.target is None or (state.space.noisy and error is None):
            return reason
        if error is None:
            reached = self.meets_target(state)
        else:
            reached = self.meets_target(state, _STANDARD_ERRORS * finite(error)) & ~jnp.isnan(error)
        return jnp.where(reached, Status.TARGET_REACHED.value, reason)

    def meets_target(self, state: State, margin: Any = 0) -> Array:
        goal = jnp.asarray(-self.target if state.space.maximize else self.target, float)
        return (state.best.value + margin <= goal) & (state.violation == 0) & state.best.informative


def verdict(state: State, reason: Array, findings: Findings, settings: Any) -> tuple[Array, Array]:
    """Give the status, with any failure in place of the reason, and whether it is a success."""
    falling = state.space.has_run_away(state.best.x, findings.locally_optimal)
    status = jnp.where(falling, Status.UNBOUNDED.value, reason)
    status = jnp.where(state.violation > 0, Status.INFEASIBLE.value, status)
    status = jnp.where(jnp.isfinite(state.fun), status, Status.NOT_FINITE.value)
    status = jnp.where(has_nan(settings), Status.BAD_SETTING.value, status)
    status = jnp.where(state.space.valid, status, Status.BAD_BOUNDS.value)
    return status, jnp.stack([status == success.value for success in _SUCCESSES]).any()
