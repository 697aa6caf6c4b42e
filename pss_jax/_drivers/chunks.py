"""Divide a sweep's runs into equal chunks, each one call of one program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._backend.compile import Tuning
from .._backend.hardware import cores
from .._backend.tracing import Traced
from .._problem.problem import size_of
from .capacity import recorded_numbers
from .job import Job
from .result import Result
from .run import run

# Numbers in one generation of one chunk: what a core's cache holds, or what fills a GPU.
_CPU_COORDINATES = 2**14
_ACCELERATOR_COORDINATES = 2**24
_DATA_PER_COORDINATE = 4  # an item's data pass through fewer kernels than the candidates do
_MOST_RECORDED = 2**25  # numbers that one chunk may record
Runs = tuple[Result, Array | None]  # what `run` gives, along a leading axis


class Layout(NamedTuple):
    size: int  # runs in a chunk, over all of its devices
    mesh: Mesh | None
    threads: int
    tuning: Tuning


class Rows(NamedTuple):
    """What differs between the runs of a chunk, along a leading axis."""

    run: Any
    item: Any = None  # its number
    data: Any = None


def plan(
    job: Job, total: int, data: int, chunk: int | None, devices: Sequence[Any], threaded: bool
) -> Layout:
    """Make equal chunks, which share one program and leave no core or device idle."""
    on_cpu = (devices[0].platform if len(devices) else jax.default_backend()) == "cpu"
    if chunk is None:
        room = _CPU_COORDINATES if on_cpu else _ACCELERATOR_COORDINATES
        per_point = max(size_of(job.problem), data // _DATA_PER_COORDINATE)
        coordinates = job.method.population * per_point
        recorded = max(sum(recorded_numbers(job).values()), 1)
        chunk = max(1, min(room // coordinates, _MOST_RECORDED // recorded))
    threads = min(total, cores()) if threaded and on_cpu and len(devices) == 1 else 1
    lanes = max(threads, len(devices))
    rounds = -(-total // (lanes * chunk))
    size = -(-total // (lanes * rounds))
    tuning = job.tuning._replace(one_core=lanes > 1)
    if len(devices) > 1:
        return Layout(size * len(devices), Mesh(devices, ("runs",)), threads, tuning)
    return Layout(size, None, threads, tuning)


def run_chunk(key: Array, job: Job | Traced, rows: Rows, *, mesh: Mesh | None) -> Runs:
    """Do one chunk. With items, `job` is a function of one."""

    def run_rows(key: Array, job: Job | Traced, rows: Rows) -> Runs:
        def one(key: Array, data: Any) -> Runs:
            return run(key, job(data) if isinstance(job, Traced) else job)

        return jax.vmap(one)(_keys(key, rows), rows.data)

    if mesh is None:
        return run_rows(key, job, rows)
    whole, split = PartitionSpec(), PartitionSpec("runs")
    sharded = jax.shard_map(
        run_rows, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    # Replicating the results lets every host read all of them.
    return lax.with_sharding_constraint(sharded(key, job, rows), NamedSharding(mesh, whole))


def run_all_chunks(
    key: Array, job: Job | Traced, rows: Rows, *, size: int, mesh: Mesh | None
) -> Runs:
    """Loop over the chunks inside the program, whose platform is known only when it is lowered."""
    if len(rows.run) == size:
        return run_chunk(key, job, rows, mesh=mesh)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
    results = lax.map(lambda rows: run_chunk(key, job, rows, mesh=mesh), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(len(rows.run), *leaf.shape[2:]), results)


def _keys(key: Array, rows: Rows) -> Array:
    def fold(numbers: tuple[Array | None, Array]) -> Array:
        item, run = numbers
        return jax.random.fold_in(key if item is None else jax.random.fold_in(key, item), run)

    # Under `vmap`, unsafe_rbg makes a whole batch of keys from its first number.
    if str(jax.random.key_impl(key)) == "unsafe_rbg":
        return lax.map(fold, (rows.item, rows.run))
    return jax.vmap(fold)((rows.item, rows.run))
