"""The one loop of ask, evaluate and tell, with its stop rules and what it records."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._methods.state import Findings, State
from .._problem.points import select
from .evaluate import Evaluate
from .job import Job
from .loop import scan_while

Rows = dict[str, Any]  # fields of `Result`, with one row for each generation


class Progress(NamedTuple):
    state: State  # under `vmap`, a stopped run goes on idly until all have stopped
    outcome: State  # as it was on stopping, without the method's memory
    reason: Array  # the stop rule that holds, or 0
    findings: Findings  # on stopping


def generations(
    state: State, job: Job, evaluate: Evaluate, length: int, until: Array | None = None
) -> tuple[Progress, Rows]:
    """Do `length` generations, unless a rule stops them or generation number `until` comes."""
    _, method, _, stop, record = job
    first, space = state.generation, state.space

    def generation(state: State, index: Array) -> tuple[State, Rows]:
        state = state.replace(generation=first + index)  # so that the loop has one counter
        batch = evaluate(state, method._candidates(state))
        told = method._tell(state, batch)
        row: Rows = {"history": told.fun} if record.history else {}
        if record.populations:
            row.update(populations=space.unravel(batch.x), values=batch.value)
        if record.regions:
            row.update(regions=tuple(space.unravel(space.decode(z)) for z in method.region(state)))
        return told, row

    def progress(state: State) -> Progress:
        outcome = state.replace(memory=None, start=None)
        return Progress(state, outcome, stop.reason(state, method), method._findings(state))

    if not stop.can_stop and until is None:
        state, rows = scan_while(generation, state, length, None)
        return progress(state.replace(generation=first + length)), rows

    last = first + length if until is None else until

    def running(now: Progress) -> Array:
        return (now.reason == 0) & (now.outcome.generation < last)

    def generation_unless_stopped(now: Progress, index: Array) -> tuple[Progress, Rows]:
        state, row = generation(now.state, index)
        outcome, reason, findings = select(running(now), progress(state)[1:], now[1:])
        outcome = outcome.replace(space=state.space)  # which `vmap` would copy for each run
        return Progress(state, outcome, reason, findings), row

    # With `until`, the caller goes on from the whole state.
    exactly = until is not None
    end, rows = scan_while(generation_unless_stopped, progress(state), length, running, exactly)
    reached = jnp.arange(length, dtype=jnp.int32) < end.outcome.generation - first
    for name, column in rows.items():
        filler = end.outcome.fun if name == "history" else jax.tree.map(_missing, column)
        rows[name] = select(reached, column, filler)
    return end, rows


def _missing(column: Array) -> Any:
    return jnp.nan if jnp.issubdtype(column.dtype, jnp.floating) else -1  # a category's index
