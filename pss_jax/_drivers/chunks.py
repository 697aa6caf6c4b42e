"""Divide a sweep's runs into equal chunks, each one call of one program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._backend.compile import Executable, Tuning
from .._backend.hardware import cores, device_memory
from .._problem.problem import size_of
from .items import OfItem
from .job import Job
from .result import Result
from .run import run

# Numbers in one generation of one chunk: what a core's cache holds, or what fills a GPU.
_CPU_COORDINATES = 2**14
_ACCELERATOR_COORDINATES = 2**24
_DATA_PER_COORDINATE = 4  # an item's data pass through fewer kernels than the candidates do
# A chunk's size shows in the last bits of its results, so it must not follow the free memory.
_SHARE_OF_MEMORY = 1 / 4
_CPU_BYTES = 2**27  # a core gains nothing from more
Runs = tuple[Result, Array | None]  # what `run` gives, along a leading axis


class Layout(NamedTuple):
    """How runs are shared out: equal chunks use one program, and leave no core or device idle."""

    total: int  # runs
    each: int  # runs of a chunk on one core or device
    device: Any  # this host's, or the first of them
    mesh: Mesh | None
    threads: int
    tuning: Tuning

    def holding(self, most: int) -> "Layout":
        """Give the largest even chunks of which one core or device holds at `most` so many runs."""
        lanes = self.threads if self.mesh is None else self.mesh.size
        rounds = -(-self.total // (lanes * most))
        return self._replace(each=-(-self.total // (lanes * rounds)))

    @property
    def size(self) -> int:
        """Count the runs of a chunk on all of its devices."""
        return self.each * (1 if self.mesh is None else self.mesh.size)

    def room(self, arguments: float = 0) -> float:
        """Give the bytes that a chunk may use beside its arguments, which XLA may have to copy."""
        share = _SHARE_OF_MEMORY * (device_memory(self.device) - arguments)
        return min(share, _CPU_BYTES + arguments) if self.device.platform == "cpu" else share


class Rows(NamedTuple):
    """What differs between the runs of a chunk, along a leading axis."""

    run: Any
    item: Any = None  # its number
    data: Any = None


def for_speed(
    job: Job,
    total: int,
    data: int,
    chunk: int | None,
    device: Any,
    devices: Sequence[Any],
    threaded: bool,
) -> Layout:
    """Lay out the runs as if memory were no limit."""
    on_cpu = device.platform == "cpu"
    if chunk is None:
        per_point = max(size_of(job.problem), data // _DATA_PER_COORDINATE)
        coordinates = _CPU_COORDINATES if on_cpu else _ACCELERATOR_COORDINATES
        chunk = max(1, coordinates // (job.method.population * per_point))
    threads = min(total, cores()) if threaded and on_cpu and len(devices) == 1 else 1
    mesh = Mesh(devices, ("runs",)) if len(devices) > 1 else None
    tuning = job.tuning._replace(one_core=threads > 1 or mesh is not None)
    return Layout(total, chunk, device, mesh, threads, tuning).holding(chunk)


def fitted(layout: Layout, compiled: Callable[[Layout], Executable]) -> tuple[Layout, Executable]:
    """Shrink the chunks until the compiler says that one fits, or they are single runs."""
    while True:
        try:
            program = compiled(layout)
        except jax.errors.JaxRuntimeError as error:  # an accelerator's compiler may itself refuse
            if layout.each == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            share = 1 / 4
        else:
            arguments, results, scratch = program.memory
            if layout.each == 1 or results + scratch <= layout.room(arguments):
                return layout, program
            share = layout.room(arguments) / (results + scratch)
        # Half of that allows for what does not shrink with the chunk.
        layout = layout.holding(max(1, int(layout.each * share / 2)))


def job_for(job: Job | OfItem, item: Any) -> Job:
    return job if isinstance(job, Job) else job(item)


def run_chunk(key: Array, job: Job | OfItem, rows: Rows, *, mesh: Mesh | None) -> Runs:
    """Do one chunk. With items, `job` is a function of one."""

    def run_rows(key: Array, job: Job | OfItem, rows: Rows) -> Runs:
        def one(key: Array, data: Any) -> Runs:
            return run(key, job_for(job, data))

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
    key: Array, job: Job | OfItem, rows: Rows, *, size: int, mesh: Mesh | None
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
