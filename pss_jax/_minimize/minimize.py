"""The front door for SciPy users."""

import dataclasses
import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import jax

from .._backend.checks import number
from .._drivers.job import Job
from .._drivers.progress import progress_bar
from .._drivers.result import Record
from .._drivers.stopping import Status, StopRules
from .._methods.adaptive.method import AdaptivePSS
from .._methods.method import Method
from .._problem.problem import Problem
from .._storage.checkpoint import FilePath
from . import conventions, report, arguments, steps
from .checkpointer import Checkpointer
from .search import Search
from .workers.choose import in_this_thread, open_workers


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    args: Any = (),
    x0: Any = None,
    method: Method | None = None,
    max_evals: int | None = None,
    seed: Any = 0,
    integrality: Any = None,
    constraints: Any = (),
    vectorized: bool | str = False,
    workers: Any = None,
    callback: Callable[..., Any] | None = None,
    *,
    log: Any = None,
    step: Any = None,
    maximize: bool = False,
    noisy: bool = False,
    keep_feasible: bool = False,
    equality_tolerance: float = 1e-4,
    target: float | None = None,
    patience: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    jit: bool | None = None,
    fast_math: bool = True,
    rng: Any = None,
    record_evaluations: bool = False,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 1.0,
    progress: bool | None = None,
    **others: Any,
) -> Any:
    """Minimise any Python function over a box, in float64, with SciPy's conventions.

    Unless `jit=True`, the search sees the values that real calls give, `result.fun` is
    `fun(result.x)` for a deterministic function, and a function with effects is called for every
    evaluation.

    Args:
        fun: `fun(x, *args)` gives a scalar. Or, without `bounds`, a `Problem`, whose functions
            need not be JAX code.
        bounds: a (low, high) pair for each variable, as a list, an array or a DataFrame; a
            `scipy.optimize.Bounds`; or a dict of such pairs, and then `x` is a dict too.
        args: further arguments of `fun`, as a tuple. Anything else is one argument.
        x0: one point, or several, to evaluate first.
        method: by default `AdaptivePSS`.
        max_evals: the most evaluations: by default 30,000, or a given method's own number.
        seed: an int, a JAX key, a NumPy generator, or None for a fresh one.
        integrality: marks the variables that are whole numbers: one flag for all, one for each,
            or with a dict of bounds their names.
        constraints: SciPy's constraint objects or dicts. Each gets one point at a time.
        vectorized: hand `fun` many points, for one value each: as rows if True or "rows", and in
            SciPy's layout if "columns".
        workers: a number of processes (-1 for every core), a map function or an executor.
        callback: `callback(intermediate_result)` or `callback(x)`, after each generation. It
            stops the search by returning True or raising StopIteration.
        log: marks, like `integrality`, the variables to search on a logarithmic scale.
        step: each variable's grid spacing, counted from its lower bound; 0 for a continuous one.
        maximize: seek the largest value.
        noisy: `fun` gives another value each time. `AdaptivePSS` then returns the point with the
            best mean, and as `fun` an estimate of that mean from fresh calls within the budget.
        keep_feasible: never call `fun` at a point that breaks a constraint. A SciPy constraint's
            own `keep_feasible` does so for that one.
        equality_tolerance: how far an equality constraint may be missed.
        target: stop at a feasible value this good.
        patience: stop after this many generations without an improvement.
        tol: stop once the restarts of `AdaptivePSS` keep ending this near the best value.
        max_time: stop after this many seconds.
        jit: True compiles `fun`, and False calls it for every evaluation. By default it is
            compiled if it is inert JAX code, and for as long as that reproduces real calls.
        fast_math: as for `Problem`, if `fun` is compiled.
        rng: SciPy's name for `seed`, which it overrides.
        record_evaluations: keep every point, value and constraint value, also in the checkpoint.
        checkpoint: a file to keep the search in, and to resume from if it exists.
        checkpoint_interval: the least seconds between two writes of it.
        progress: show a bar; None shows it only for long work on a terminal.
        others: none is accepted; the error says what replaces `maxiter`, `popsize` and the like.

    Returns:
        A `scipy.optimize.OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nfev`,
        `nit` and `history`; `violation` and `maxcv`, the sum and the largest of the constraints'
        violations; `inequalities` (≤ 0) and `equalities` (0) at `x`; `nfail`, the exceptions at
        infeasible points; `standard_error`, that of a noisy `fun`; `compiled` and
        `why_not_compiled`; and `evaluations`, if recorded.

    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + abs(x[1]), [(-5, 5)] * 2, max_evals=3000)
    >>> result.x.round(3) + 0, result.compiled
    (array([1., 0.]), False)
    """
    conventions.refuse_others(others, inspect.signature(minimize).parameters)
    seconds = math.inf if max_time is None else number("max_time", max_time, 0)
    deadline = time.monotonic() + seconds
    notify = None if callback is None else conventions.read_callback(callback)
    seed = seed if rng is None else rng
    functions = arguments.functions_of(fun, args, constraints, keep_feasible, equality_tolerance, vectorized)
    scales = arguments.Scales(integrality, log, step)

    with jax.enable_x64(True):
        key = conventions.read_seed(seed)
        functions, box, x0 = arguments.read(functions, bounds, x0, scales, maximize, keep_feasible, key)
        box = dataclasses.replace(box, stochastic=True) if noisy or functions.noise else box
        job = _job(box, method, max_evals, x0, StopRules.checked(target, patience, tol), fast_math)
        checkpointer = Checkpointer(checkpoint, job.method, checkpoint_interval, record_evaluations)
        job = job._replace(method=checkpointer.method)
        if isinstance(fun, Problem) and fun.common_keys:
            functions.noise = arguments.common_keys(key, job.method)
        state, run_log = checkpointer.resume(steps.begin(key, job), functions, any_seed=seed is None)
        with open_workers(workers, functions) as evaluate:
            search = Search(functions, job, evaluate, state, run_log)
            _choose_calls(search, jit, workers)
            _finish(search, checkpointer, notify, deadline, progress)
        return report.final(search)


def _job(
    box: Problem, method: Any, max_evals: int | None, x0: Any, stop: StopRules, fast_math: bool
) -> Job:
    box = box if fast_math else dataclasses.replace(box, fast_math=False)
    job = Job.checked(box, AdaptivePSS() if method is None else method, x0, stop, Record())
    return job if max_evals is None else job._replace(method=job.method.with_budget(max_evals))


def _choose_calls(search: Search, jit: bool | None, workers: Any) -> None:
    if not in_this_thread(workers):
        if jit:
            raise ValueError("workers call fun on the host, so they cannot go with jit=True")
        search.use_real_calls("workers were given")
    elif search.functions.noise is not None:
        if jit:
            raise ValueError("minimize does not compile a stochastic Problem; pss_run does")
        search.use_real_calls("the problem is stochastic")
    elif search.job.problem.stochastic:
        if jit:
            raise ValueError("compiled, a noisy fun would lose its noise; pass jit=False")
        search.use_real_calls("it is noisy")
    elif jit is None and any(constraint.keep_feasible for constraint in search.functions.constraints):
        search.use_real_calls("a program could not keep it from infeasible points")
    elif jit is None:
        search.compile_if_verified()
    elif jit:
        search.compile()
    else:
        search.use_real_calls("jit is False")


def _finish(
    search: Search, checkpointer: Checkpointer, notify: Any, deadline: float, progress: bool | None
) -> None:
    """Advance to the end, with what only the host can do between generations."""
    budget = search.job.method.evaluations
    try:
        with progress_bar(progress, budget, "eval", search.spent) as bar:
            while not search.finished:
                spent = search.spent
                if not search.advance(deadline, single=notify is not None):
                    continue
                bar.update(search.spent - spent)
                checkpointer.write(search.state, search.run_log)
                if notify is not None:
                    so_far = report.so_far(search)
                    with search.functions.precision():
                        if notify(so_far, search.spent / budget):
                            search.reason = search.reason or Status.CALLBACK_STOPPED
                if time.monotonic() > deadline and not search.finished:
                    search.reason = Status.OUT_OF_TIME
    finally:
        checkpointer.write(search.state, search.run_log, now=True)
