"""The one loop of ask, evaluate and tell, with its stop rules and what it records."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.transforms import when
from .._methods.estimate import least_gap
from .._methods.state import Findings, State
from .._problem.points import select
from . import noise
from .evaluate import Evaluate
from .job import Job
from .loop import scan_while

Rows = dict[str, Any]  # fields of `Result`, with one row for each generation


class Tally(NamedTuple):
    nans: Array  # evaluations that gave NaN
    # Where the driver estimates a noisy answer:
    extra: Array | None = None  # evaluations apart from the generations
    jump: Array | None = None  # the least gap between a batch's two best values

    @classmethod
    def blank(cls, state: State) -> "Tally":
        zero = jnp.zeros((), jnp.int32)
        apart = (zero, jnp.full((), jnp.inf, float)) if noise.lacks_estimate(state) else ()
        return cls(zero, *apart)

    def with_draws(self, draws: Array) -> "Tally":
        assert self.extra is not None
        nans = self.nans + jnp.sum(jnp.isnan(draws), dtype=jnp.int32)
        return Tally(nans, self.extra + len(draws), self.jump)


class Progress(NamedTuple):
    state: State  # under `vmap`, a stopped run goes on idly until all have stopped
    # The others are as they were on stopping.
    outcome: State  # without the method's memory
    reason: Array  # the stop rule that holds, or 0
    findings: Findings
    tally: Tally


def generations(
    state: State, job: Job, evaluate: Evaluate, length: int, until: Array | None = None
) -> tuple[Progress, Rows]:
    """Do `length` generations, unless a rule stops them or generation number `until` comes."""
    _, method, _, stop, record = job
    first, space = state.generation, state.space

    def generation(carry: tuple[State, Tally], index: Array) -> tuple[tuple[State, Tally], Rows]:
        state, tally = carry
        state = state.replace(generation=first + index)  # so that the loop has one counter
        batch = evaluate(state, method._candidates(state))
        told = method._tell(state, batch)
        tally = tally._replace(nans=tally.nans + jnp.sum(batch.gave_nan(jnp), dtype=jnp.int32))
        if tally.jump is not None:
            tally = tally._replace(jump=jnp.minimum(tally.jump, least_gap(batch.value)))
        row: Rows = {"history": told.fun} if record.history else {}
        if record.populations:
            row.update(populations=space.unravel(batch.x), values=batch.value)
        if record.regions:
            row.update(regions=tuple(space.unravel(space.decode(z)) for z in method.region(state)))
        return (told, tally), row

    def progress(state: State, tally: Tally) -> Progress:
        outcome = state.replace(memory=None, start=None)
        return Progress(state, outcome, stop.reason(state, method), method._findings(state), tally)

    if not stop.can_stop and until is None:
        (state, tally), rows = scan_while(generation, (state, Tally.blank(state)), length, None)
        return progress(state.replace(generation=first + length), tally), rows

    last = first + length if until is None else until

    def running(now: Progress) -> Array:
        return (now.reason == 0) & (now.outcome.generation < last)

    def generation_unless_stopped(now: Progress, index: Array) -> tuple[Progress, Rows]:
        carry, row = generation((now.state, now.tally), index)
        new = progress(*carry)
        if stop.target is not None and noise.lacks_estimate(state):
            new = _with_target_tested(new, running(now), job, evaluate)
        new = Progress(new.state, *select(running(now), new[1:], now[1:]))
        # `vmap` would copy the space for each run.
        return new._replace(outcome=new.outcome.replace(space=new.state.space)), row

    # With `until`, the caller goes on from the whole state.
    start, exactly = progress(state, Tally.blank(state)), until is not None
    end, rows = scan_while(generation_unless_stopped, start, length, running, exactly)
    reached = jnp.arange(length, dtype=jnp.int32) < end.outcome.generation - first
    for name, column in rows.items():
        filler = end.outcome.fun if name == "history" else jax.tree.map(_missing, column)
        rows[name] = select(reached, column, filler)
    return end, rows


def _with_target_tested(now: Progress, running: Array, job: Job, evaluate: Evaluate) -> Progress:
    """A new best value that meets the target may be luck, so a batch of fresh draws decides."""
    state, method = now.state, job.method

    def tested(carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        number = noise.extra_batches(method) + state.generation
        draws = noise.fresh_draws(state, evaluate, method.population, number[None])
        estimated, _ = noise.estimated(state, draws, now.tally.jump)  # type: ignore[arg-type]
        return job.stop.reason(estimated, method), now.tally.with_draws(draws)

    due = running & (state.stalled == 0) & job.stop.meets_target(state)
    reason, tally = when(due, tested, (now.reason, now.tally))
    return now._replace(reason=reason, tally=tally)


def with_estimate(end: Progress, rows: Rows, job: Job, evaluate: Evaluate) -> tuple[Progress, Rows]:
    """Estimate a noisy answer, if the method has not."""
    if not noise.lacks_estimate(end.outcome):
        return end, rows
    batches = jnp.arange(noise.extra_batches(job.method), dtype=jnp.int32)
    draws = noise.fresh_draws(end.outcome, evaluate, job.method.population, batches)
    outcome, sample = noise.estimated(end.outcome, draws, end.tally.jump)  # type: ignore[arg-type]
    if (history := rows.get("history")) is not None:
        is_earlier = jnp.arange(len(history), dtype=jnp.int32) < outcome.generation - 1
        rows = rows | {"history": jnp.where(is_earlier, history, outcome.fun)}
    reason, findings = job.stop.with_target(outcome, end.reason), Findings.of_noisy(sample)
    return Progress(end.state, outcome, reason, findings, end.tally.with_draws(draws)), rows


def _missing(column: Array) -> Any:
    return jnp.nan if jnp.issubdtype(column.dtype, jnp.floating) else -1  # a category's index
