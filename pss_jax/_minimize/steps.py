"""The compiled steps of `minimize`: ask and tell around host calls, or many generations at once."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.compile import QUICK_TO_COMPILE, call
from .._drivers.evaluate import told_objective
from .._drivers.generations import generations
from .._drivers.job import Job
from .._drivers.stopping import StopRules
from .._methods.method import Method, State
from .._problem.constraints import Counts
from .outcome import Outcome, columns

LONGEST_STRETCH = 4096  # generations in one compiled call
# One run of a method takes less time than compiling it.
_call = functools.partial(call, tuning=QUICK_TO_COMPILE)


def begin(key: Array, job: Job) -> State:
    return _call(_init, key, job if job.x0 is not None else for_any_budget(job))


def for_any_budget(job: Job) -> Job:
    """Give a job for these steps, whose programs another budget can use again."""
    box = job.problem
    return job._replace(
        method=job.method._for_any_budget(
            box.lower.size, box.constraints is not None or box.least_squares or bool(box.categories)
        )
    )


def ask(state: State, method: Method) -> np.ndarray:
    return np.asarray(_call(_ask, state, method))


def counted(state: State, method: Method, outcomes: list[Outcome]) -> State:
    """Make room for the residuals and the constraints, once an outcome shows their numbers."""
    if state.space.residuals in (0, 1):  # one NaN stands for them while every evaluation fails
        for count in {len(o.residuals) for o in outcomes if o.residuals is not None} - {1}:
            state = _call(_resized, state, method, residuals=count)
    if state.space.counts is None:
        for outcome in outcomes:
            if outcome.constraints is not None:
                counts = Counts(len(outcome.inequalities), len(outcome.equalities))
                return _call(_counted, state, method, counts=counts)
    return state


def tell(
    state: State, job: Job, rows: np.ndarray, outcomes: list[Outcome]
) -> tuple[State, np.ndarray, float, int]:
    """Give the new state, its candidates, its best value and the stop rule that holds."""
    # An infeasible point without a value still shows the way to the feasible ones.
    worst = -np.inf if state.space.maximize else np.inf
    table = np.full(
        (len(rows), 1 + state.space.constrained + sum(state.space.counts or ())), np.nan
    )
    table[:, 0] = [worst if o.skipped or o.failed else o.value for o in outcomes]
    if state.space.constrained:
        found = columns(outcomes)
        known = np.column_stack([found["violation"], found["inequalities"], found["equalities"]])
        if known.shape[1] not in (1, table.shape[1] - 1):
            raise ValueError("the constraints must give the same number of values at every point")
        table[:, 1 : 1 + known.shape[1]] = known
    residuals = None
    if state.space.residuals is not None:
        # A row without residuals is filled with its value, which is infinite or NaN.
        residuals = np.repeat(table[:, :1], max(state.space.residuals, 1), axis=1)
        for row, outcome in zip(residuals, outcomes, strict=True):
            if outcome.residuals is not None:
                if len(outcome.residuals) != len(row):
                    raise ValueError("the objective must give as many residuals at every point")
                row[:] = outcome.residuals
    told = _call(_tell_and_ask, state, job.method, job.stop, rows, table, residuals)
    state, candidates, summary = told
    best, reason = np.asarray(summary).tolist()
    return state, np.asarray(candidates), best, int(reason)


def stretch(state: State, job: Job, until: int) -> tuple[State, list[float], int]:
    """Go on to generation `until` in one program. Give the state, the history and the stop rule."""
    end, history, reason = _call(_generations, state, job, np.int32(until))
    done = int(end.generation) - int(state.generation)
    return end, np.asarray(history)[:done].tolist(), int(reason)


def _init(key: Array, job: Job) -> State:
    return job.method.init(key, job.problem, job.x0)


def _ask(state: State, method: Method) -> Array:
    return method.ask(state)


def _counted(state: State, method: Method, counts: Counts) -> State:
    return method._counting(state, counts)


def _resized(state: State, method: Method, residuals: int) -> State:
    return method._resized(state, residuals=residuals)


def _tell_and_ask(
    state: State,
    method: Method,
    stop: StopRules,
    rows: Array,
    table: Array,
    residuals: Array | None,
) -> tuple[State, Array, Array]:
    # One table in and one summary out, since each array that crosses to the host costs time.
    constraints: dict[str, Any] = {"violations": table[:, 1]} if state.space.constrained else {}
    if (counts := state.space.counts) is not None:
        split = 2 + counts.inequalities
        constraints.update(inequalities=table[:, 2:split], equalities=table[:, split:])
    state = state.replace(as_asked=state.start is None)
    state = method.tell(state, rows, table[:, 0] if residuals is None else residuals, **constraints)
    summary = jnp.stack([state.fun, stop.reason(state, method).astype(float)])
    return state, method.ask(state), summary


def _generations(state: State, job: Job, until: Array) -> tuple[State, Array, Array]:
    end, rows = generations(state, job, told_objective(job.problem), LONGEST_STRETCH, until)
    return end.state, rows["history"], end.reason
