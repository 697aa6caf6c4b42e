"""Many runs at once, of one problem or of one for each of many items."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .._backend.checks import whole
from .._backend.compile import Executable, at_top_level, call, executable
from .._backend.hardware import default_devices, device_for, local
from .._backend.meshes import has_mesh
from .._backend.random import check_key
from .._backend.tracing import Traced
from .._backend.transforms import without_gradient
from .._methods.method import Method
from .._problem.flattening import FUNCTIONS
from .._problem.problem import Problem
from . import same_sweep
from .capacity import require_room_for_results, require_room_for_sweep
from .chunks import Layout, Rows, Runs, fitted, for_speed, run_all_chunks, run_chunk
from .derivatives.attach import differentiable_result
from .dispatch import gather, placed, run_chunks
from .items import Items, job_of_item
from .job import Job
from .result import Record, Result
from .stopping import StopRules
from .sweep_file import Columns, SweepFile


def sweep(
    key: Array,
    problem: Problem | Callable[[Any], Problem],
    method: Method | str | Callable[[Any], Method] | None = None,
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
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Do independent runs, and return their results along leading axes: (run,) or (item, run).

    Run r draws the same samples as `pss_run(jax.random.fold_in(key, r), ...)`, whatever the
    number of runs, chunks or devices. Item i is the sweep of `jax.random.fold_in(key, i)`.
    Inside `jax.jit` or another transformation, the sweep becomes part of the enclosing program:
    it shows no progress, and uses several devices only if they are named.

    Args:
        key: a JAX key.
        problem: what to optimise, or with `over` a function that makes it from one item.
        method: as for `pss_run`, or likewise a function of one item, with the same sizes for all.
        runs: how many, for each item.
        over: the items, as a pytree of arrays with one leading axis. A copy stays on the host until
            its chunk is due. A function of one item is traced, as under `jax.vmap`.
        only: do just these of the runs, to the last bit as the whole sweep would on this machine.
            Each costs its chunk.
        x0: one point or several to evaluate first, or a function of one item that gives them.
        target: stop a run at a feasible value this good.
        patience: stop a run after this many generations without an improvement.
        tol: stop a run once the restarts of `AdaptivePSS` keep ending this near its best value.
        record: what to keep of each generation.
        chunk: the most runs that one core or device holds at a time. It holds fewer if so
            many would not fit in its memory.
        devices: where to run; by default on that of `jax.default_device`, or else everywhere, on
            every host of `jax.distributed`.
        progress: show a bar; None shows it only for long work on a terminal.
        checkpoint: a file that keeps each finished chunk. The same sweep goes on from it, and ends
            with the same bits; any other is refused. It cannot go with `only` or a transformation.

    >>> def near(centre):
    ...     return Problem(lambda x: abs(x - centre), -5, 5)
    >>> result = sweep(jax.random.key(0), near, over=np.array([1.0, 2.0, 3.0]), runs=8)
    >>> result.fun.shape, result.best().x.round(2).tolist()
    ((3, 8), [1.0, 2.0, 3.0])
    """
    check_key(key)
    runs = whole("runs", runs, 1, 2**63)  # long before which the memory gives out
    chunk = None if chunk is None else whole("chunk", chunk, 1)
    if checkpoint is not None and (only is not None or not at_top_level()):
        raise ValueError(
            "checkpoint keeps a whole sweep as Python hands out its chunks, so it cannot go with"
            " only=, nor inside jax.jit, vmap, grad or another transformation"
        )
    file = None if checkpoint is None else SweepFile(checkpoint)
    items = None if over is None else Items.checked(over)
    parts = problem, method, x0, StopRules.checked(target, patience, tol), record
    run = functools.partial(
        _sweep, key, items, runs, _checked(only, runs), chunk, devices, progress, file
    )
    job, sizes = _job(items, *parts)
    if has_mesh() and at_top_level() and not any(f.is_sharded for f in _traces(sizes.problem)):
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
    file: SweepFile | None,
    job: Any,
    sizes: Job,
) -> Result:
    top_level = at_top_level()
    shape = (runs,) if items is None else (items.count, runs)
    total, data = math.prod(shape), 0 if items is None else items.numbers_in_each
    chosen = _devices(devices, sizes.problem, top_level)
    if devices is not None and len(devices) == 1:
        key, job = jax.device_put((key, job), devices[0])
    follows_data = devices is None and len(chosen) <= 1
    device = device_for(jax.tree.leaves((key, job))) if follows_data else local(chosen)
    require_room_for_results(sizes, total, device)
    layout = for_speed(sizes, total, data, chunk, device, chosen, threaded=top_level)
    with jax.default_device(device):
        if file is not None:
            return _kept(key, job, items, shape, layout, chunk, progress, file)
        if top_level:
            return _from_host(key, job, items, shape, layout, only, progress)
        if _may_not_fit(sizes, layout):
            kinds = jax.tree.leaves(jax.eval_shape(lambda: (key, job)))
            layout, _ = fitted(layout, functools.partial(_compiled, job, kinds, items))
    done = _within_program(key, job, items, shape, layout)
    return done if only is None else jax.tree.map(lambda a: a.take(only, len(shape) - 1), done)


def _from_host(
    key: Array,
    job: Any,
    items: Items | None,
    shape: tuple[int, ...],
    layout: Layout,
    only: np.ndarray | None,
    progress: bool | None,
) -> Result:
    layout, results = _prepared(key, job, items, shape, layout)
    total, size = layout.total, layout.size
    if only is None:
        return gather(results(range(0, total, size)), shape, progress)
    numbers = np.arange(0, total, shape[-1]).reshape(*shape[:-1], 1) + only
    due, places = np.unique(numbers // size, return_inverse=True)
    done = gather(results(due * size), (len(due), size), progress)
    return jax.tree.map(lambda a: a[places.reshape(numbers.shape), numbers % size], done)


def _kept(
    key: Array,
    job: Any,
    items: Items | None,
    shape: tuple[int, ...],
    layout: Layout,
    chunk: int | None,
    progress: bool | None,
    file: SweepFile,
) -> Result:
    """Take from a checkpoint the runs that it has, and add the others to it."""
    if layout.mesh is not None and layout.mesh.is_multi_process:
        raise ValueError("a checkpoint serves one host; name its own, devices=jax.local_devices()")
    description, kinds = same_sweep.describe(key, job, items, shape[-1])
    if file.header is None:
        layout, _ = _prepared(key, job, items, shape, layout)
        file.begin(description | {"chunk": layout.each, "one_core": layout.tuning.one_core})
    elif differing := same_sweep.difference(file.header, description):
        raise file.refusal(f"is the checkpoint of another sweep, which differs in {differing}")
    # The program shows in the last bits, so it stays as it was, whatever the machine has now.
    each = min(file.header["chunk"], chunk or layout.total)
    tuning = layout.tuning._replace(one_core=file.header["one_core"])
    layout = layout._replace(each=each, tuning=tuning)

    def chunks() -> Iterator[Columns]:
        yield from file.read()
        if starts := range(file.done, layout.total, layout.size):
            _, results = _prepared(key, job, items, shape, layout, may_shrink=False)
            yield from file.appending(map(same_sweep.columns, results(starts)))

    columns = gather(chunks(), shape, progress)
    return jax.tree.map_with_path(lambda path, _: columns.get(jax.tree_util.keystr(path)), kinds)


def _prepared(
    key: Array,
    job: Any,
    items: Items | None,
    shape: tuple[int, ...],
    layout: Layout,
    may_shrink: bool = True,
) -> tuple[Layout, Callable[[Iterable[int]], Iterator[Result]]]:
    """Compile. Give the layout that fits, and a function from chunks' first runs to results."""
    shared = placed((key, job), layout.mesh)
    compiled = functools.partial(_compiled, job, shared, items)
    layout, program = fitted(layout, compiled) if may_shrink else (layout, compiled(layout))
    require_room_for_sweep(program.memory, layout.size, layout.total, layout.device)

    def results(starts: Iterable[int]) -> Iterator[Result]:
        chunks = (_rows(items, shape, start, layout.size) for start in starts)
        return run_chunks(program, shared, chunks, layout)

    return layout, results


def _compiled(job: Any, shared: list[Any], items: Items | None, layout: Layout) -> Executable:
    """Compile one chunk, from the `shared` leaves of the key and the job, and no item's data."""
    mesh = layout.mesh
    split = None if mesh is None else NamedSharding(mesh, PartitionSpec("runs"))

    def stacked(kind: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((layout.size, *kind.shape), kind.dtype, sharding=split)

    number = jax.ShapeDtypeStruct((), np.uint32)
    rows = Rows(number) if items is None else Rows(number, number, items.example)
    leaves = shared + [stacked(kind) for kind in jax.tree.leaves(rows)]
    structure = jax.tree.structure((shared[0], job, rows))
    return executable(run_chunk, structure, leaves, layout.tuning, mesh=mesh)


def _may_not_fit(job: Job, layout: Layout) -> bool:
    """Say whether a sweep within a program is worth compiling once more, to learn its size.

    It is not if there is room to keep every value that its functions compute.
    """
    equations = (each for function in _traces(job.problem) for each in function.equations())
    numbers = sum(getattr(value.aval, "size", 0) for each in equations for value in each.outvars)
    at_worst = layout.each * job.method.population * numbers * np.dtype(float).itemsize
    return layout.each > 1 and not has_mesh() and at_worst > layout.room()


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


def _traces(problem: Problem) -> list[Traced]:
    functions = (getattr(problem, name) for name in FUNCTIONS)
    return [function for function in functions if isinstance(function, Traced)]


def _devices(named: Sequence[Any] | None, problem: Problem, top_level: bool) -> Sequence[Any]:
    if named is None:
        return default_devices() if top_level and problem.devices is None and not has_mesh() else ()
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
    total = layout.total
    rows = _rows(items, shape, 0, total + -total % layout.size)
    runs = without_gradient(
        lambda: call(run_all_chunks, key, job, rows, size=layout.size, mesh=layout.mesh)
    )
    runs = jax.tree.map(lambda leaf: leaf[:total].reshape(shape + leaf.shape[1:]), runs)

    def differentiable(problem: Problem, runs: Runs) -> Result:
        return jax.vmap(lambda run: differentiable_result(run[0], problem, run[1]))(runs)

    if items is None:
        return differentiable(job.problem, runs)
    data = jax.tree.map(jnp.asarray, items.tree)  # `vmap` would leave NumPy's as they are
    return jax.vmap(lambda item, runs: differentiable(job(item).problem, runs))(data, runs)
