"""One run as one compiled program."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.compile import at_top_level, call, is_eager
from .._backend.hardware import device_for
from .._backend.meshes import automatically_sharded
from .._backend.transforms import exposing_nan, without_gradient
from .._methods.behaviour import as_it_is_now
from .._methods.by_name import as_method
from .._methods.method import Method
from .._methods.moving import within_bounds_of
from .._methods.pss import PSS
from .._methods.state import State
from .._problem.freeze import freeze
from .._problem.problem import Problem
from .capacity import require_room_for_results
from .derivatives.attach import differentiable_result, differentiable_state
from .evaluate import evaluator, noise_words
from .generations import generations, with_estimate
from .job import Job
from .result import Record, Result
from .stopping import StopRules
from .uncertainty import uncertainty


def pss_step(state: State, problem: Problem, method: Method = PSS()) -> State:
    """Advance a search by one generation, for a loop of your own.

    Args:
        state: from `method.init`, or from the step before.
        problem: what to optimise. Its bounds may differ from the last step's, and are obeyed. If
            its values have changed, go on from `method.init(key, problem, x0=state)`.
        method: the one that made `state`.

    >>> import jax, jax.numpy as jnp
    >>> problem, method = Problem(lambda x: jnp.sum(x**2), [-1, -1], [1, 1]), PSS()
    >>> state = pss_step(method.init(jax.random.key(0), problem), problem, method)
    >>> int(state.generation)
    1
    """
    problem, method = freeze(problem), as_method(method)
    if at_top_level():
        return call(_step, state, problem, method) if is_eager() else _step(state, problem, method)
    method = as_it_is_now(method, problem, state.x if problem.unbounded else None)
    state = without_gradient(functools.partial(call, _step, state, problem, method))
    return differentiable_state(state, problem, noise_words(state, problem, method))


@automatically_sharded
def _step(state: State, problem: Problem, method: Method) -> State:
    state = within_bounds_of(problem, state)
    state = state.replace(memory=method._moved(state))
    batch = evaluator(problem, method)(state, method._asked(state))
    state = method._tell(state, batch)
    value = exposing_nan(state.best.value, jnp.any(batch.gave_nan(jnp)))
    return state.replace(best=state.best._replace(value=value))


def pss_run(
    key: Array,
    problem: Problem,
    method: Method | str | None = None,
    *,
    x0: Any = None,
    target: Any = None,
    patience: Any = None,
    tol: Any = None,
    record: Record = Record(),
) -> Result:
    """Optimise `problem` in one compiled program.

    It works under `jax.jit` with no static arguments, and under `vmap`, `grad` and `shard_map`.
    `result.x` and `result.fun` have the derivatives of the optimum, which come from the optimality
    conditions at the point found. The search itself is never differentiated.

    Args:
        key: a JAX key.
        problem: what to optimise.
        method: how, and for how long. A name, such as "AdaptivePSS", has its default settings.
            By default it is `PSS()`, or with as many evaluations `AdaptivePSS` for equalities,
            fits, noise, gradients and infinite bounds.
        x0: one point, or several along a leading axis, to evaluate first.
        target: stop at a feasible value this good.
        patience: stop after this many generations without an improvement.
        tol: stop once the restarts of `AdaptivePSS` keep ending this near the best value.
        record: what to keep of each generation.

    >>> import jax, jax.numpy as jnp
    >>> problem = Problem(lambda x: jnp.sum(x**2), [-1, -1], [1, 1])
    >>> bool(pss_run(jax.random.key(0), problem).fun < 1e-4)
    True
    """
    job = Job.checked(problem, method, x0, StopRules.checked(target, patience, tol), record)
    require_room_for_results(job, 1, device_for([key]))
    job = job.frozen()
    search = functools.partial(call, run, key, job, tuning=job.tuning)
    if at_top_level():
        return search()[0]
    result, noise = without_gradient(search)
    return differentiable_result(result, job.problem, noise)


@automatically_sharded
def run(key: Array, job: Job) -> tuple[Result, Array | None]:
    """Search. Also give the `noise_words` that the derivative of a stochastic problem needs."""
    problem, method = job.problem, job.method
    state, evaluate = method.init(key, problem, job.x0), evaluator(problem, method)
    progress, rows = generations(state, job, evaluate, method.iterations + 1)
    (_, end, reason, findings, tally), rows = with_estimate(progress, rows, job, evaluate)
    extra = 0 if tally.extra is None else tally.extra
    rows |= {"nfev": end.generation * method.population + extra, "nnan": tally.nans}
    if problem.least_squares or problem.likelihood:
        reason, findings, errors = uncertainty(end, problem, reason, findings)
        rows |= errors
    result = Result.of(end, reason, findings, job, **rows)
    result = dataclasses.replace(result, fun=exposing_nan(result.fun, tally.nans > 0))
    return result, noise_words(end, problem, method)
