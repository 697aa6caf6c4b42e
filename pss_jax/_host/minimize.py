"""The front door for SciPy users."""

import contextlib
import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax

from .._backend.checks import number, whole
from .._backend.hardware import in_float64_on_cpu
from .._drivers.capacity import require_memory_on_host
from .._drivers.covariance import MOST_VARIABLES
from .._drivers.job import Job
from .._drivers.result import Record
from .._drivers.stopping import Status, StopRules
from .._methods.adaptive.method import AdaptivePSS
from .._methods.behaviour import as_it_is_now
from .._methods.by_name import as_method
from .._methods.method import Method
from .._problem.problem import Problem, flag, for_ask_and_tell, size_of
from .._problem.space import layout_of
from . import arguments, compiled, steps
from .checkpoint import FilePath
from .constraints import read_constraints
from .earlier import read_earlier
from .errors import ErrorBars
from .evaluator import Evaluator
from .loop import Search
from .points import read_start
from .resuming import Keeper
from .settings import scoped_settings
from .workers.choose import evaluator_for

_LONG_RUN = 1000  # evaluations, from which compiling JAX code repays its time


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
    jac: Any = None,
    integer: Any = None,
    log: Any = None,
    step: Any = None,
    categories: Mapping[Any, Sequence[Any]] | None = None,
    least_squares: bool = False,
    where: Any = None,
    loss: str | None = None,
    f_scale: float | None = None,
    absolute_sigma: bool = False,
    likelihood: bool = False,
    errors: bool = True,
    maximize: bool = False,
    noisy: bool = False,
    keep_feasible: bool = False,
    equality_tolerance: float | None = None,
    target: float | None = None,
    patience: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    timeout: float | None = None,
    jit: bool | None = None,
    fast_math: bool | None = None,
    rng: Any = None,
    evaluated: Any = None,
    record_evaluations: bool = False,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 1.0,
    progress: bool | None = None,
    **others: Any,
) -> Any:
    """Minimise any Python function over a box, in float64, with SciPy's conventions.

    It calls `fun` from Python for every evaluation, unless `jit=True` or `fun` is a `jax.jit`. An
    exception that ends the search, Ctrl-C too, has the result until then as its `result`.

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
        jac: `jac(x, *args)` gives the gradient, or with `least_squares` the Jacobian; True says
            that `fun` gives both. A value with its derivatives is one evaluation. A constraint
            without a `jac` of its own is then called once more for each variable.
        integer: marks the variables that are whole numbers: one flag for all, one for each, or
            with a dict of bounds their names.
        log: marks, like `integer`, the variables to search on a logarithmic scale.
        step: each variable's grid spacing, counted from its lower bound; 0 for a continuous one.
        categories: a dict from a further variable's name to its choices, which have no order. The
            functions get the choice itself.
        least_squares: `fun` gives residuals, and the sum of their squares is minimised.
        where, loss, f_scale, absolute_sigma, likelihood: the kind of fit, as for `Problem`.
        errors: measure a fit's errors by differences. `AdaptivePSS` leaves them up to a quarter
            of the budget; other methods leave them calls only if they stop early.
        maximize: seek the largest value.
        noisy: `fun` gives another value each time. The result's `fun` is then the mean of fresh
            calls at `x`, within `max_evals`. A run that sees two values at one point sets this.
        keep_feasible: never call `fun` at a point that breaks an inequality. A SciPy constraint's
            own `keep_feasible` does so for the components that it marks.
        equality_tolerance: how far an equality constraint may be missed: by default 1e-4 of
            its size in the first generation, and at most 1e-4.
        target: stop at a feasible value this good.
        patience: stop after this many generations without an improvement.
        tol: stop once the restarts of `AdaptivePSS` keep ending this near the best value.
        max_time: stop after this many seconds.
        timeout: the seconds that one evaluation may take before it is ended and counts as failed.
            Without `workers`, evaluations then run in one other process.
        jit: True compiles `fun`, `jac` and the constraints with the search, in your own precision.
            By default that is done only if each of them is a `jax.jit`.
        fast_math: as for `Problem`, if `fun` is compiled.
        rng: SciPy's name for `seed`, which it overrides.
        evaluated: `(points, values)` or `(points, values, constraints)` from before the run. They
            cost no budget and are not evaluated again. The points are rows, or named columns.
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
        each; `nnan`, `standard_error`, `failure_rate`, `locally_optimal`,
        `optima`, `x_error` and `covariance`, as in a `Result`; `compiled`; and
        `evaluations`, if recorded.

    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + abs(x[1]), [(-5, 5)] * 2, max_evals=3000)
    >>> result.x.round(3) + 0, result.compiled
    (array([1., 0.]), False)
    """
    arguments.refuse_others(others, inspect.signature(minimize).parameters)
    flags = {"noisy": noisy, "keep_feasible": keep_feasible, "jit": jit, "progress": progress}
    flags |= {"record_evaluations": record_evaluations}
    for name, value in flags.items():
        flag(name, value)
    seconds = math.inf if max_time is None else number("max_time", max_time, 0)
    deadline = time.monotonic() + seconds
    notify = None if callback is None else arguments.read_callback(callback)
    if rng is not None and not (isinstance(seed, int) and seed == 0):
        warnings.warn("seed and rng are one argument, so seed is ignored", stacklevel=2)
    seed = seed if rng is None else rng
    if integer is not None and integrality is not None:
        raise TypeError("integer and integrality are one argument; give only one of them")
    method = AdaptivePSS() if method is None else as_method(method)
    cap = None if max_evals is None else whole("max_evals", max_evals, 1)
    method = method if cap is None else method.with_budget(cap)
    stop = StopRules.checked(target, patience, tol)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    may_stop_early = stop.can_stop or deadline < math.inf or callback is not None
    size = arguments.count_variables(fun, bounds, x0)
    require_memory_on_host(size, method, records=record_evaluations and not may_stop_early)
    options = {
        "args": (args if isinstance(args, tuple) else (args,)) or None,
        "integer": integrality if integer is None else integer,
        "log": log,
        "step": step,
        "categories": categories or None,
        "least_squares": least_squares or None,
        "where": where,
        "loss": loss,
        "f_scale": f_scale,
        "absolute_sigma": absolute_sigma or None,
        "likelihood": likelihood or None,
        "maximize": maximize or None,
        "equality_tolerance": equality_tolerance,
        "fast_math": fast_math,
    }
    keeper = Keeper(checkpoint, method, checkpoint_interval)
    method, is_users, settings = keeper.method, isinstance(fun, Problem), scoped_settings()

    with in_float64_on_cpu():
        key, problem = arguments.read_seed(seed), arguments.read_problem(fun, bounds, x0, options)
        rules = read_constraints(constraints)
        calls = arguments.read_calls(
            problem, is_users, rules, keep_feasible, vectorized, jac, method, key, settings
        )
        noisy = noisy or problem.stochastic
        problem = for_ask_and_tell(problem, bool(calls.constraints), noisy, calls.jac is not None)
        x0, earlier = read_start(problem, x0, is_users), read_earlier(evaluated, problem, calls)
        if x0 is None and earlier and problem.unbounded:
            x0 = layout_of(problem).split(earlier[0].x)
        job = Job.checked(problem, method, x0, stop, Record())
        if error_bars := _error_bars(errors, job, calls.weighing):
            starts = 0 if job.x0 is None else len(jax.tree.leaves(job.x0)[0])
            shorter = error_bars.leaving_room(method, starts)
            job = job._replace(method=as_it_is_now(shorter, problem, job.x0))

        has_workers = workers not in (None, 1) or timeout is not None
        obstacle = compiled.obstacle(problem, calls, has_workers)
        if jit and obstacle:
            raise ValueError(obstacle)
        may_compile = jit is None and not obstacle
        if jit or (may_compile and not earlier and compiled.is_jitted(calls)):
            evaluator: Evaluator = compiled.Compiled(calls, problem)
        else:
            evaluator = evaluator_for(calls, workers, timeout, deadline < math.inf)
        evaluator.deadline = deadline

        with contextlib.closing(evaluator):
            run_log = keeper.log(steps.begin(key, job), job, evaluator, any_seed=seed is None)
            if record_evaluations:
                run_log.keep_record()
            search = Search(job, evaluator, run_log, keeper.write_if_due, cap)
            search.recall(earlier, keeper.resumes)
            result = _finished(search, keeper, notify, progress, error_bars)
    if may_compile and calls.returned_jax and not result.compiled and result.nfev >= _LONG_RUN:
        result.message += " The objective is JAX code, so jit=True would be faster."
    return result


def _error_bars(errors: Any, job: Job, weighing: Any) -> ErrorBars | None:
    if isinstance(errors, ErrorBars):  # those of `curve_fit`
        return errors
    problem, size = job.problem, size_of(job.problem)
    is_fit = problem.least_squares or problem.likelihood
    if not flag("errors", errors) or not is_fit or problem.stochastic or size > MOST_VARIABLES:
        return None
    return ErrorBars(size, job.method.evaluations, weighing, problem.absolute_sigma)


def _finished(
    search: Search,
    keeper: Keeper,
    notify: Callable[[Any, float], bool] | None,
    progress: bool | None,
    error_bars: ErrorBars | None,
) -> Any:
    """Run the search. However it ends, the caller gets what has been paid for."""
    from . import report

    def stops() -> bool:
        result = report.so_far(search, search.log.state)
        with search.calls.as_called():
            return notify(result, search.spent / search.job.method.evaluations)  # type: ignore[misc]

    try:
        try:
            search.run(notify and stops, progress)
        finally:
            keeper.write()
        fields, remark = error_bars.after(search) if error_bars else ({}, "")
        result = report.final(search)
    except BaseException as error:
        search.reason = Status.INTERRUPTED
        vars(error)["result"] = report.final(search)
        raise
    result.update(fields, message=result.message + remark)
    return result
