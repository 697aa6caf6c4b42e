"""Many runs at once: in chunks, on every core and device."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._backend.checks import whole
from .._backend.compile import at_top_level, call, calls_out, compiled
from .._methods.method import Method
from .._methods.pss import PSS
from .._problem.problem import Problem
from .capacity import recorded_numbers, require_memory, variables
from .progress import progress_bar
from .result import Record, Result
from .run import Job, check_job, run

# Coordinates in one generation of one chunk: what a core's cache holds, or what fills a GPU.
_CPU_COORDINATES = 2**14
_ACCELERATOR_COORDINATES = 2**24
_MOST_RECORDED = 2**25  # numbers that one chunk may record


def sweep(
    key: Array,
    problem: Problem,
    method: Method = PSS(),
    *,
    runs: int,
    x0: Any = None,
    target: Any = None,
    patience: Any = None,
    record: Record = Record(),
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = False,
) -> Result:
    """Do `runs` independent runs, and return their results along a leading axis.

    Run i draws the same samples as `pss_run(jax.random.fold_in(key, i), ...)`, whatever the
    number of runs, chunks or devices. The other arguments are those of `pss_run`.

    Args:
        runs: how many.
        chunk: the most runs that one core or device holds at a time. Lower it if the objective
            needs much memory.
        devices: where to run; by default everywhere, on every host of `jax.distributed`.
        progress: show a bar; None shows it only for long work on a terminal.

    Inside `jax.jit` or another transformation, the sweep becomes part of the enclosing program:
    it shows no progress, and uses several devices only if they are named.

    >>> problem = Problem(lambda x: jnp.sum(x**2), [-1, -1], [1, 1])
    >>> sweep(jax.random.key(0), problem, PSS(iterations=20), runs=8).history.shape
    (8, 21)
    """
    job = check_job(problem, method, x0, target, patience, record)
    runs = whole("runs", runs, 1)
    require_memory(problem, method, record, runs)
    top_level = at_top_level()
    if devices is None:
        devices = jax.devices() if top_level and problem.devices is None else ()
    elif problem.devices is not None or not len(devices):
        raise ValueError("name at least one device, to the sweep or to the problem but not both")
    elif len(devices) == 1:
        key, job = jax.device_put((key, job), devices[0])
    mesh = Mesh(devices, ("runs",)) if len(devices) > 1 else None
    on_cpu = (devices[0].platform if len(devices) else jax.default_backend()) == "cpu"
    threads = min(runs, cores()) if top_level and on_cpu and len(devices) == 1 else 1
    limit = _chunk_limit(job, on_cpu) if chunk is None else whole("chunk", chunk, 1)

    # Equal chunks share one program, and leave no core or device idle.
    lanes = max(threads, len(devices))
    rounds = -(-runs // (lanes * limit))
    size = -(-runs // (lanes * rounds)) * (mesh.size if mesh else 1)
    if not top_level:
        return call(_all_chunks, key, job, runs=runs, size=size, mesh=mesh)
    if size >= runs and mesh is None and not progress:
        return call(_chunk, key, job, np.uint32(0), size=runs, mesh=None)

    tuning = "one core" if lanes > 1 else "speed"
    program, leaves = compiled(_chunk, key, job, np.uint32(0), size=size, mesh=mesh, tuning=tuning)
    leaves = leaves[:-1]
    if mesh is not None:
        leaves = [_replicated(leaf, mesh) for leaf in leaves]
    # LAPACK and callbacks wait on XLA's own threads, and deadlock if our chunks hold them all.
    if threads > 1 and calls_out(program, *leaves, np.uint32(0)):
        threads = 1
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def fetch(first: int) -> Result:
        with jax.enable_x64(x64):  # this setting is per thread
            return jax.tree.map(np.asarray, program(*leaves, np.uint32(first)))

    return _gather(_in_threads(fetch, range(0, runs, size), threads), runs, progress)


def _chunk(key: Array, job: Job, first: Array, *, size: int, mesh: Mesh | None) -> Result:
    """Do the runs numbered from `first`."""

    def numbered(key: Array, job: Job, numbers: Array) -> Result:
        return jax.vmap(lambda number: run(jax.random.fold_in(key, number), job))(numbers)

    numbers = first + jnp.arange(size, dtype=jnp.uint32)
    if mesh is None:
        return numbered(key, job, numbers)
    whole, split = PartitionSpec(), PartitionSpec("runs")
    sharded = jax.shard_map(
        numbered, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    # Replicating the results lets every host read all of them.
    return lax.with_sharding_constraint(sharded(key, job, numbers), NamedSharding(mesh, whole))


def _all_chunks(key: Array, job: Job, *, runs: int, size: int, mesh: Mesh | None) -> Result:
    """Loop over the chunks inside the program, whose platform is known only when it is lowered."""
    firsts = jnp.arange(0, runs, size, dtype=jnp.uint32)
    if len(firsts) == 1:
        results = _chunk(key, job, firsts[0], size=size, mesh=mesh)
    else:
        results = lax.map(lambda first: _chunk(key, job, first, size=size, mesh=mesh), firsts)
        results = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
    return jax.tree.map(lambda leaf: leaf[:runs], results)


def _replicated(leaf: Any, mesh: Mesh) -> Array:
    """Copy a value to every device. Only one in the host's memory can go to other hosts."""
    if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words = _replicated(jax.random.key_data(leaf), mesh)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    return jax.device_put(jax.device_get(leaf), NamedSharding(mesh, PartitionSpec()))


def _chunk_limit(job: Job, on_cpu: bool) -> int:
    coordinates = job.method.population * variables(job.problem)
    recorded = sum(recorded_numbers(job.problem, job.method, job.record).values())
    room = _CPU_COORDINATES if on_cpu else _ACCELERATOR_COORDINATES
    return max(1, min(room // coordinates, _MOST_RECORDED // max(recorded, 1)))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(work: Callable[[int], Result], items: Iterable[int], threads: int) -> Iterator[Any]:
    """Map in order, with few items in flight, so that memory stays bounded and Ctrl-C works."""
    pending: collections.deque[Future[Result]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _gather(chunks: Iterable[Result], runs: int, progress: bool | None) -> Result:
    """Copy the chunks into one result, dropping the runs that only filled up the last."""
    columns: list[np.ndarray] = []
    done = 0
    with progress_bar(progress, runs, "run") as bar:
        for chunk in chunks:
            leaves, structure = jax.tree.flatten(chunk)
            columns = columns or [np.empty((runs, *a.shape[1:]), a.dtype) for a in leaves]
            count = min(len(chunk.fun), runs - done)
            for column, leaf in zip(columns, leaves, strict=True):
                column[done : done + count] = leaf[:count]
            done += count
            bar.update(count)
    return jax.tree.unflatten(structure, jax.device_put(columns))
