"""Many runs at once, of one problem or of one for each of many items."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.checks import whole
from .._backend.compile import at_top_level, call
from .._backend.meshes import has_mesh
from .._backend.random import check_key
from .._backend.tracing import Traced
from .._backend.transforms import without_gradient
from .._methods.method import Method
from .._methods.pss import PSS
from .._problem.flattening import FUNCTIONS
from .._problem.problem import Problem
from .capacity import require_memory
from .chunks import Layout, Rows, Runs, plan, run_all_chunks
from .derivatives.attach import differentiable_result
from .dispatch import gather, run_chunks
from .items import Items, job_of_item
from .job import Job
from .result import Record, Result
from .stopping import StopRules


def sweep(
    key: Array,
    problem: Problem | Callable[[Any], Problem],
    method: Method | str | Callable[[Any], Method] = PSS(),
    *,
    runs: int = 1,
    over: Any = None,
    only: Sequence[int] | None = None,
    x0: Any = None,
    target: Any = None,
    patience: Any = None,
    tol: Any = None,
    record: Record = Record(),
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = False,
) -> Result:
    """Do independent runs, and return their results along leading axes: (run,) or (item, run).

    Run r draws the same samples as `pss_run(jax.random.fold_in(key, r), ...)`, whatever the
    number of runs, chunks or devices. Item i is the sweep of `jax.random.fold_in(key, i)`.
    Inside `jax.jit` or another transformation, the sweep becomes part of the enclosing program:
    it shows no progress, and uses several devices only if they are named.

    Args:
        key: a JAX key.
        problem: what to optimise, or with `over` a function that makes it from one item.
        method: how, or likewise a function of one item. Its sizes are the same for all.
        runs: how many, for each item.
        over: the items, as a pytree of arrays with one leading axis. They stay on the host until
            their chunk is due. A function of one item is traced, as under `jax.vmap`.
        only: do just these of the runs, to the last bit as the whole sweep would on this machine.
            Each costs its chunk.
        x0: one point or several to evaluate first, or a function of one item that gives them.
        target: stop a run at a feasible value this good.
        patience: stop a run after this many generations without an improvement.
        tol: stop a run once the restarts of `AdaptivePSS` keep ending this near its best value.
        record: what to keep of each generation.
        chunk: the most runs that one core or device holds at a time. Lower it if the objective
            needs much memory.
        devices: where to run; by default everywhere, on every host of `jax.distributed`.
        progress: show a bar; None shows it only for long work on a terminal.

    >>> def near(centre):
    ...     return Problem(lambda x: abs(x - centre), -5, 5)
    >>> result = sweep(jax.random.key(0), near, over=np.array([1.0, 2.0, 3.0]), runs=8)
    >>> result.fun.shape, result.best().x.round(2).tolist()
    ((3, 8), [1.0, 2.0, 3.0])
    """
    check_key(key)
    runs = whole("runs", runs, 1)
    chunk = None if chunk is None else whole("chunk", chunk, 1)
    items = None if over is None else Items.checked(over)
    parts = problem, method, x0, StopRules.checked(target, patience, tol), record
    run = functools.partial(
        _sweep, key, items, runs, _checked(only, runs), chunk, devices, progress
    )
    job, sizes = _job(items, *parts)
    if has_mesh() and at_top_level() and not _is_sharded(sizes.problem):
        with jax.set_mesh(None):  # so that the runs can have the devices; a trace knows its mesh
            return run(*_job(items, *parts))
    return run(job, sizes)


def _sweep(
    key: Array,
    items: Items | None,
    runs: int,
    only: np.ndarray | None,
    chunk: int | None,
    devices: Sequence[Any] | None,
    progress: bool | None,
    job: Any,
    sizes: Job,
) -> Result:
    top_level = at_top_level()
    shape = (runs,) if items is None else (items.count, runs)
    total, data = math.prod(shape), 0 if items is None else items.numbers_in_each
    chosen = _devices(devices, sizes.problem, top_level)
    layout = plan(sizes, total, data, chunk, chosen, threaded=top_level)
    require_memory(sizes, total, layout.size // max(len(chosen), 1), chosen)
    if devices is not None and len(devices) == 1:
        key, job = jax.device_put((key, job), devices[0])

    if not top_level:
        done = _within_program(key, job, items, shape, layout)
        return done if only is None else jax.tree.map(lambda a: a.take(only, len(shape) - 1), done)
    rows = functools.partial(_rows, items, shape, count=layout.size)
    if only is None:
        return gather(
            run_chunks(key, job, rows, range(0, total, layout.size), layout), shape, progress
        )
    numbers = np.arange(0, total, runs).reshape(*shape[:-1], 1) + only
    due, places = np.unique(numbers // layout.size, return_inverse=True)
    chunks = run_chunks(key, job, rows, due * layout.size, layout)
    done = gather(chunks, (len(due), layout.size), progress)
    return jax.tree.map(lambda a: a[places.reshape(numbers.shape), numbers % layout.size], done)


def _checked(only: Any, runs: int) -> np.ndarray | None:
    if only is None:
        return None
    numbers = np.atleast_1d(only)
    is_list = numbers.ndim == 1 and numbers.dtype.kind in "iu"
    if not (is_list and numbers.size and numbers.min() >= 0 and numbers.max() < runs):
        raise ValueError(f"only must list some of the runs 0 to {runs - 1}, got {only}")
    return numbers.astype(np.int64)


def _job(items: Items | None, *parts: Any) -> tuple[Any, Job]:
    """Give the job, or its function of an item, and a job from which to read sizes."""
    if items is not None:
        return job_of_item(items, *parts)
    if inspect.isfunction(parts[0]):
        raise TypeError(
            "expected Problem(objective, lower, upper), or over= for a function of an item"
        )
    job = Job.checked(*parts).frozen()
    return job, job


def _is_sharded(problem: Problem) -> bool:
    functions = (getattr(problem, name) for name in FUNCTIONS)
    return any(isinstance(function, Traced) and function.is_sharded for function in functions)


def _devices(named: Sequence[Any] | None, problem: Problem, top_level: bool) -> Sequence[Any]:
    if named is None:
        return jax.devices() if top_level and problem.devices is None and not has_mesh() else ()
    if problem.devices is not None or not len(named):
        raise ValueError("name at least one device, to the sweep or to the problem but not both")
    return list(named)


def _rows(items: Items | None, shape: tuple[int, ...], first: int, count: int) -> Rows:
    """Describe `count` runs from number `first`, repeating the last run to fill up."""
    numbers = np.minimum(first + np.arange(count), math.prod(shape) - 1)
    item, run = np.divmod(numbers, shape[-1])
    if items is None:
        return Rows(run.astype(np.uint32))
    return Rows(run.astype(np.uint32), item.astype(np.uint32), items.take(item))


def _within_program(
    key: Array, job: Any, items: Items | None, shape: tuple[int, ...], layout: Layout
) -> Result:
    total = math.prod(shape)
    rows = _rows(items, shape, 0, total + -total % layout.size)
    runs = without_gradient(
        lambda: call(run_all_chunks, key, job, rows, size=layout.size, mesh=layout.mesh)
    )
    runs = jax.tree.map(lambda leaf: leaf[:total].reshape(shape + leaf.shape[1:]), runs)

    def differentiable(problem: Problem, runs: Runs) -> Result:
        return jax.vmap(lambda run: differentiable_result(run[0], problem, run[1]))(runs)

    if items is None:
        return differentiable(job.problem, runs)
    data = items.take(np.arange(items.count))
    return jax.vmap(lambda item, runs: differentiable(job(item).problem, runs))(data, runs)
