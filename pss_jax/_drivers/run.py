"""The one driver: a scan of ask, evaluate and tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.checks import is_traced, number, whole
from .._backend.compile import call
from .._backend.transforms import with_gradient_of, without_gradient
from .._methods.method import Method, State
from .._methods.pss import PSS
from .._problem.points import select
from .._problem.problem import Problem
from .._problem.space import check_start
from .capacity import require_memory
from .evaluate import advance, noise_key, scalar_objective
from .loop import scan_while
from .result import Record, Result, Status, final_status, stop_reason


class Job(NamedTuple):
    """Everything about a run but its key."""

    problem: Problem
    method: Method
    x0: Any
    target: Any
    patience: Any
    record: Record


def pss_step(state: State, problem: Problem, method: Method = PSS()) -> State:
    """Advance a search by one generation, for a loop of your own.

    >>> problem, method = Problem(lambda x: jnp.sum(x**2), [-1, -1], [1, 1]), PSS()
    >>> state = pss_step(method.init(jax.random.key(0), problem), problem, method)
    >>> int(state.generation)
    1
    """
    return advance(state, problem, method, scalar_objective(problem))[0]


def pss_run(
    key: Array,
    problem: Problem,
    method: Method = PSS(),
    *,
    x0: Any = None,
    target: Any = None,
    patience: Any = None,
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
        record: what to keep of each generation.

    >>> problem = Problem(lambda x: jnp.sum(x**2), [-1, -1], [1, 1])
    >>> bool(pss_run(jax.random.key(0), problem).fun < 1e-4)
    True
    """
    job = check_job(problem, method, x0, target, patience, record)
    require_memory(problem, method, record, runs=1)
    return call(run, key, job)


def check_job(
    problem: Problem, method: Method, x0: Any, target: Any, patience: Any, record: Record
) -> Job:
    """Refuse bad input while its values can still be seen."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected Problem(objective, lower, upper), got {problem!r}")
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as PSS(), got {method!r}")
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record such as Record(populations=True), got {record!r}")
    if patience is not None and not is_traced(patience):
        patience = whole("patience", patience, 1)
    return Job(
        problem,
        method,
        None if x0 is None else check_start(problem, x0),
        None if target is None else number("target", target),
        patience,
        record,
    )


def run(key: Array, job: Job) -> Result:
    problem, method, x0, target, patience, record = job
    objective = scalar_objective(problem)
    can_stop = target is not None or patience is not None

    def generation(state: State) -> tuple[State, dict[str, Any]]:
        told, candidates, values = advance(state, problem, method, objective)
        kept: dict[str, Any] = {"history": told.fun} if record.history else {}
        if record.populations:
            kept.update(populations=candidates, values=values)
        if record.regions:
            space = state.space
            kept.update(regions=tuple(space.unravel(space.decode(z)) for z in method.region(state)))
        return told, kept

    def running(carry: tuple[State, State]) -> Array:
        return stop_reason(carry[1], target, patience) == 0

    def generation_unless_stopped(carry: tuple[State, State]) -> tuple[Any, dict[str, Any]]:
        # A stopped run idles along with the rest of its batch; its outcome is frozen.
        state, kept = generation(carry[0])
        return (state, select(running(carry), _outcome(state), carry[1])), kept

    def search() -> tuple[State, dict[str, Any]]:
        state, length = method.init(key, problem, x0), method.iterations + 1
        if not can_stop:
            return scan_while(generation, state, length, None)
        carry = state, _outcome(state)
        (_, end), kept = scan_while(generation_unless_stopped, carry, length, running)
        reached = jnp.arange(length, dtype=jnp.int32) < end.generation
        for name, rows in kept.items():
            filler = end.fun if name == "history" else jnp.nan
            kept[name] = select(reached, rows, jax.tree.map(lambda _, f=filler: f, rows))
        return end, kept

    end, kept = without_gradient(search)
    best_key = noise_key(end, end.best_evaluation) if problem.stochastic else None
    status = final_status(end, stop_reason(end, target, patience))
    return Result(
        x=end.x,
        fun=with_gradient_of(objective, end.fun, end.x, best_key),
        violation=end.violation,
        success=status < Status.INFEASIBLE.value,
        status=status,
        nfev=end.generation * method.population,
        nit=end.generation - 1,
        **kept,
    )


def _outcome(state: State) -> State:
    return state.replace(memory=None, start=None)
