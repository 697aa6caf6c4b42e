"""One run as one compiled program."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend.compile import at_top_level, call
from .._backend.transforms import with_gradient_of, without_gradient
from .._methods.method import Method, State
from .._methods.pss import PSS
from .._problem.freeze import freeze
from .._problem.problem import Problem
from .capacity import require_memory
from .evaluate import advance, noise_key, scalar_objective
from .generations import Progress, Rows, generations
from .job import Job
from .result import Record, Result
from .stopping import StopRules


def pss_step(state: State, problem: Problem, method: Method = PSS()) -> State:
    """Advance a search by one generation, for a loop of your own.

    Args:
        state: from `method.init`, or from the step before.
        problem: what to optimise.
        method: the one that made `state`.

    >>> import jax, jax.numpy as jnp
    >>> problem, method = Problem(lambda x: jnp.sum(x**2), [-1, -1], [1, 1]), PSS()
    >>> state = pss_step(method.init(jax.random.key(0), problem), problem, method)
    >>> int(state.generation)
    1
    """
    problem = freeze(problem, differentiable=True)
    return advance(state, problem, method, scalar_objective(problem))[0]


def pss_run(
    key: Array,
    problem: Problem,
    method: Method = PSS(),
    *,
    x0: Any = None,
    target: Any = None,
    patience: Any = None,
    tol: Any = None,
    record: Record = Record(),
) -> Result:
    """Optimise `problem` in one compiled program.

    It works under `jax.jit` with no static arguments, and under `vmap`, `grad` and `shard_map`.
    No gradient flows through the search: that of `result.fun` is the objective's partial
    derivative at `result.x`.

    Args:
        key: a JAX key.
        problem: what to optimise.
        method: how, and for how long.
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
    require_memory(job, runs=1)
    return call(run, key, job.frozen(differentiable=not at_top_level()), tuning=job.tuning)


def run(key: Array, job: Job) -> Result:
    problem, method = job.problem, job.method
    objective = scalar_objective(problem)

    def search() -> tuple[Progress, Rows]:
        state = method.init(key, problem, job.x0)
        return generations(state, job, objective, method.iterations + 1)

    (_, end, reason), rows = without_gradient(search)
    number = end.best_evaluation
    if problem.common_keys:
        repeated = method._repeats(number // method.population)
        number = jnp.where(repeated, number, number - number % method.population)
    best_key = noise_key(end, number) if problem.stochastic else None
    fun = with_gradient_of(objective, end.fun, end.x, best_key)
    return Result.of(end, reason, method, fun=fun, **rows)
