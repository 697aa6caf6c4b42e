"""The front door for SciPy users."""

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax

from .._backend.checks import number
from .._drivers.capacity import require_memory_on_host
from .._drivers.job import Job
from .._drivers.progress import progress_bar
from .._drivers.result import Record
from .._drivers.stopping import Status, StopRules
from .._methods.method import Method
from .._problem.problem import Problem
from .._storage.checkpoint import FilePath
from . import arguments, conventions, report, steps
from .checkpointer import Checkpointer
from .search import Search
from .workers.choose import evaluator_for
from .workers.deadline import Deadline
from .workers.evaluator import Evaluator, InThisThread


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    args: Any = (),
    x0: Any = None,
    method: Method | str | None = None,
    max_evals: int | None = None,
    seed: Any = 0,
    integrality: Any = None,
    constraints: Any = (),
    vectorized: bool | str = False,
    workers: Any = None,
    callback: Callable[..., Any] | None = None,
    *,
    integer: Any = None,
    log: Any = None,
    step: Any = None,
    categories: Mapping[Any, Sequence[Any]] | None = None,
    least_squares: bool = False,
    maximize: bool = False,
    noisy: bool = False,
    keep_feasible: bool = False,
    equality_tolerance: float = 1e-4,
    target: float | None = None,
    patience: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    timeout: float | None = None,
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
            `scipy.optimize.Bounds`; or a dict of such pairs, and then `x` is a dict too. An
            infinite bound, or None, needs an `x0`.
        args: further arguments of `fun`, as a tuple. Anything else is one argument.
        x0: one point, or several, to evaluate first.
        method: by default `AdaptivePSS`. A name, such as "PSS", has its default settings.
        max_evals: the most evaluations: by default 30,000, or a given method's own number.
        seed: an int, a JAX key, a NumPy generator, or None for a fresh one.
        integrality: SciPy's name for `integer`.
        constraints: SciPy's constraint objects or dicts. Each gets one point at a time.
        vectorized: hand `fun` many points, for one value each: as rows if True or "rows", and in
            SciPy's layout if "columns".
        workers: a number of processes (-1 for every core), a map function or an executor.
        callback: `callback(intermediate_result)` or `callback(x)`, after each generation. It
            stops the search by returning True or raising StopIteration.
        integer: marks the variables that are whole numbers: one flag for all, one for each, or
            with a dict of bounds their names.
        log: marks, like `integer`, the variables to search on a logarithmic scale.
        step: each variable's grid spacing, counted from its lower bound; 0 for a continuous one.
        categories: a dict from a further variable's name to its choices, which have no order. The
            functions get the choice itself.
        least_squares: `fun` gives residuals, and the sum of their squares is minimised.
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
        timeout: the seconds that one evaluation may take before it is ended and counts as failed.
            Without `workers`, evaluations then run in one other process.
        jit: True compiles `fun`, and False calls it for every evaluation. By default it is
            compiled if it is JAX code without effects, for as long as that reproduces real calls.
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
        violations; `inequalities` (≤ 0) and `equalities` (0) at `x`; `nfail`, the evaluations that
        timed out, crashed or raised at an infeasible point, and `failures`, the `x` and `cause` of
        each; `standard_error`, that of a noisy `fun`; `compiled` and `why_not_compiled`; and
        `evaluations`, if recorded.

    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + abs(x[1]), [(-5, 5)] * 2, max_evals=3000)
    >>> result.x.round(3) + 0, result.compiled
    (array([1., 0.]), False)
    """
    conventions.refuse_others(others, inspect.signature(minimize).parameters)
    deadline = Deadline(math.inf if max_time is None else number("max_time", max_time, 0))
    notify = None if callback is None else conventions.read_callback(callback)
    seed = seed if rng is None else rng
    functions = arguments.functions_of(
        fun, args, constraints, keep_feasible, equality_tolerance, vectorized
    )
    functions.least_squares = bool(least_squares)
    if integer is not None and integrality is not None:
        raise TypeError("integer and integrality are one argument; give only one of them")
    if categories and jit:
        raise ValueError("JAX cannot hold a choice; to compile, give a Problem with categories")
    scales = arguments.Scales(integrality if integer is None else integer, log, step)
    method = arguments.read_method(method, max_evals)
    stop = StopRules.checked(target, patience, tol)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    may_stop_early = stop.can_stop or deadline.is_set or callback is not None
    size = arguments.count_variables(fun, bounds, x0)
    require_memory_on_host(size, method, records=record_evaluations and not may_stop_early)

    with jax.enable_x64(True):
        key = conventions.read_seed(seed)
        functions, box, x0 = arguments.read(
            functions, bounds, x0, scales, maximize, keep_feasible, key, categories
        )
        box = dataclasses.replace(box, stochastic=True) if noisy or functions.noise else box
        box = box if fast_math else dataclasses.replace(box, fast_math=False)
        job = Job.checked(box, method, x0, stop, Record())
        checkpointer = Checkpointer(checkpoint, job.method, checkpoint_interval, record_evaluations)
        job = job._replace(method=checkpointer.method)
        if isinstance(fun, Problem) and fun.common_keys:
            functions.noise = arguments.common_keys(key, job.method)
        evaluator = evaluator_for(functions, workers, timeout, deadline)
        with contextlib.closing(evaluator):
            state, run_log = checkpointer.resume(steps.begin(key, job), evaluator, seed is None)
            search = Search(job, evaluator, state, run_log, checkpointer.write)
            _choose_calls(search, jit, evaluator)
            if jit and checkpoint is not None:
                search.take_samples()
            _finish(search, checkpointer, notify, deadline, progress)
        return report.final(search)


def _choose_calls(search: Search, jit: bool | None, evaluator: Evaluator) -> None:
    if not isinstance(evaluator, InThisThread):
        if jit:
            raise ValueError("workers and timeout need real calls, so they cannot go with jit=True")
        search.use_real_calls("workers or a timeout were given")
    elif search.functions.noise is not None:
        if jit:
            raise ValueError("minimize does not compile a stochastic Problem; pss_run does")
        search.use_real_calls("the problem is stochastic")
    elif search.job.problem.stochastic:
        if jit:
            raise ValueError("compiled, a noisy fun would lose its noise; pass jit=False")
        search.use_real_calls("it is noisy")
    elif getattr(search.functions.unravel, "choices", None):
        search.use_real_calls("JAX cannot hold a category's choice")
    elif jit is None and any(
        constraint.keep_feasible for constraint in search.functions.constraints
    ):
        search.use_real_calls("a program could not keep it from infeasible points")
    elif jit is None:
        search.compile_if_verified()
    elif jit:
        search.compile()
    else:
        search.use_real_calls("jit is False")


def _finish(
    search: Search,
    checkpointer: Checkpointer,
    notify: Any,
    deadline: Deadline,
    progress: bool | None,
) -> None:
    """Advance to the end, with what only the host can do between generations."""
    budget = search.job.method.evaluations
    try:
        with progress_bar(progress, budget, "eval", search.spent) as bar:
            shown = search.spent
            while not search.finished:
                if not search.advance(single=notify is not None):
                    continue
                bar.update(search.spent - shown)
                shown = search.spent
                checkpointer.write(search.state, search.log)
                if notify is not None:
                    so_far = report.so_far(search)
                    with search.functions.precision():
                        if notify(so_far, search.spent / budget):
                            search.reason = search.reason or Status.CALLBACK_STOPPED
                if deadline.passed and not search.finished:
                    search.reason = Status.OUT_OF_TIME
    finally:
        checkpointer.write(search.state, search.log, now=True)
