"""The front door for SciPy users."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend.checks import number
from .._backend.compile import call
from .._drivers.job import Job
from .._drivers.progress import progress_bar
from .._drivers.result import Record
from .._drivers.stopping import Status, StopRules, verdict
from .._methods.adaptive.method import AdaptivePSS
from .._methods.method import Method, State
from .._problem.problem import Problem
from .._storage.checkpoint import FilePath
from . import conventions
from .engines import Compiled, Host, begin
from .journal import Journal, Saved
from .task import Task
from .workers import open_workers

_MESSAGES = {
    Status.FINISHED: "The budget of evaluations is spent.",
    Status.TARGET_REACHED: "The target value was reached.",
    Status.STALLED: "The search stalled.",
    Status.INFEASIBLE: "No feasible point was found; x has the least violation.",
    Status.NOT_FINITE: "The best value found is not finite.",
    Status.OUT_OF_TIME: "The time limit was reached.",
    Status.CALLBACK_STOPPED: "The callback stopped the search.",
}


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    x0: Any = None,
    method: Method | None = None,
    max_evals: int | None = None,
    seed: Any = 0,
    integrality: Any = None,
    constraints: Any = (),
    vectorized: bool = False,
    workers: Any = None,
    callback: Callable[..., Any] | None = None,
    *,
    jit: bool | None = None,
    target: float | None = None,
    patience: int | None = None,
    max_time: float | None = None,
    equality_tolerance: float = 1e-4,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 1.0,
    progress: bool | None = None,
) -> Any:
    """Minimise any Python function over a box, in float64, with SciPy's conventions.

    Args:
        fun: `fun(x, *args)` gives a scalar.
        bounds: a (low, high) pair for each variable, or `scipy.optimize.Bounds`.
        args: further arguments of `fun`.
        x0: one point, or one in each row, to evaluate first.
        method: by default `AdaptivePSS`.
        max_evals: the most evaluations: by default 30,000, or a given method's own number.
        seed: an int, a JAX key, a NumPy generator, or None for a fresh one.
        integrality: marks the variables that are whole numbers.
        constraints: SciPy's constraint objects or dicts. Each gets one point at a time.
        vectorized: hand `fun` one row per candidate, for one value each.
        workers: a number of processes (-1 for every core), a map function or an executor.
        callback: `callback(intermediate_result)` or `callback(x)`, after each generation. It
            stops the search by returning True or raising StopIteration.
        jit: True compiles `fun`, and False calls it for every evaluation. By default it is
            compiled only if it is JAX code that shows no side effect or randomness of its own.
        target: stop at a feasible value this low.
        patience: stop after this many generations without an improvement.
        max_time: stop after this many seconds.
        equality_tolerance: how far an equality constraint may be missed.
        checkpoint: a file to keep the search in, and to resume from if it exists.
        checkpoint_interval: the least seconds between two writes of it.
        progress: show a bar; None shows it only for long work on a terminal.

    Returns:
        A `scipy.optimize.OptimizeResult` with `x`, `fun`, `violation`, `success`, `status`,
        `message`, `nfev`, `nit`, `history`, and `compiled`, which says how `fun` was run.

    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + abs(x[1]), [(-5, 5)] * 2, max_evals=3000)
    >>> result.x.round(3) + 0, result.compiled
    (array([1., 0.]), False)
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")
    if jit and workers not in (None, 1):
        raise ValueError("workers call fun on the host, so they cannot go with jit=True")
    limit = math.inf if max_time is None else number("max_time", max_time, 0)
    deadline = time.monotonic() + limit
    tolerance = number("equality_tolerance", equality_tolerance, 0)
    rules = conventions.read_constraints(constraints, tolerance)
    task = Task(fun, args if isinstance(args, tuple) else (args,), rules, vectorized)
    notify = None if callback is None else conventions.read_callback(callback)

    with jax.enable_x64(True), open_workers(workers) as mapper:
        box = Problem(
            None,
            *conventions.read_bounds(bounds, x0),
            integer=integrality,
            constraints=np.zeros_like if rules else None,  # the engines bring the real ones
        )
        x0 = None if x0 is None else np.atleast_1d(np.asarray(x0, float))
        method = AdaptivePSS() if method is None else method
        job = Job.checked(
            box, method, x0, StopRules.checked(target, patience, None), Record(history=False)
        )
        method = method if max_evals is None else method.with_budget(max_evals)
        stop = job.stop
        journal = Journal(checkpoint, method, number("checkpoint_interval", checkpoint_interval, 0))
        fresh = begin(conventions.read_seed(seed), box, method, job.x0)
        saved = journal.resume(fresh, task, seed is None) or Saved(fresh, [], None)
        if jit is not None or mapper is not None:
            saved = saved._replace(compiled=bool(jit))

        host = Host(task, method, stop, mapper, watch=saved.compiled is None)
        program = functools.cache(lambda: Compiled(task, box, method, stop, notify is not None))
        history, reason = saved.history, int(stop.reason(saved.state, method))
        nfev = len(history) * method.population
        state = saved.state
        try:
            with progress_bar(progress, method.evaluations, "eval", nfev) as bar:
                while not reason and nfev < method.evaluations:
                    stretch = (program() if saved.compiled else host).advance(state, deadline)
                    state, reason = stretch.state, stretch.reason
                    history += stretch.history
                    count = len(stretch.history) * method.population - stretch.skipped
                    nfev += count
                    bar.update(count)
                    # A generation cut short counts in the result, but is redone on resuming.
                    if not stretch.skipped:
                        saved = Saved(state, history, saved.compiled or host.found_jax)
                        journal.write(saved)
                    if notify and notify(_so_far(state, history, nfev), nfev / method.evaluations):
                        reason = reason or Status.CALLBACK_STOPPED
                    if time.monotonic() > deadline and nfev < method.evaluations:
                        reason = reason or Status.OUT_OF_TIME
        finally:
            journal.write(saved, now=True)
        status = Status(int(call(verdict, state, int(reason))[0]))
        result = _so_far(state, history, nfev)
    result.update(
        success=status < Status.INFEASIBLE or status == Status.OUT_OF_TIME,
        status=status,
        message=_MESSAGES[status],
        history=np.array(history),
        compiled=bool(saved.compiled),
    )
    return result


def _so_far(state: State, history: list[float], nfev: int) -> Any:
    from scipy.optimize import OptimizeResult  # slow to import

    violation = 0.0 if state.best.violation is None else float(state.best.violation)
    return OptimizeResult(
        x=np.array(state.best.x),
        fun=history[-1],
        violation=violation,
        nfev=nfev,
        nit=len(history) - 1,
    )
