"""Send a sweep's chunks to the cores or devices, and gather their results on the host."""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._backend.compile import Executable
from .._backend.hardware import address_space, host_memory, spread
from .chunks import Layout, Rows
from .progress import progress_bar
from .result import Result

T = TypeVar("T")
_ALIGNMENT = 64  # bytes
_SENT_WITH_EACH_CALL = 2**12  # numbers; up to here that is quicker than placing them once


def placed(tree: Any, mesh: Mesh | None, *axes: str) -> list[Any]:
    """Give the leaves, ready for a chunk's program."""
    leaves = jax.tree.leaves(tree)
    if mesh is None:
        return [jax.device_put(x) if np.size(x) > _SENT_WITH_EACH_CALL else x for x in leaves]
    return [spread(leaf, NamedSharding(mesh, PartitionSpec(*axes))) for leaf in leaves]


def run_chunks(
    program: Executable, shared: list[Any], chunks: Iterable[Rows], layout: Layout
) -> Iterator[Result]:
    """Give each chunk's results in order, and take each of `chunks` only as it comes due."""
    # All that depends on JAX's settings happens in this thread, since they are per thread.
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def fetch(rows: list[Any]) -> Result:
        with jax.enable_x64(x64):  # for NumPy arguments, and the objective's callbacks
            return jax.tree.map(np.asarray, program.call(*shared, *rows)[0])

    ready = (placed(rows, layout.mesh, "runs") for rows in chunks)
    # Fewer threads change no result, so their number may follow the free memory.
    spare = min(host_memory(), address_space()) / 2
    threads = int(min(layout.threads, spare / (1 + program.memory.scratch)))
    # LAPACK and callbacks wait on XLA's own threads, and deadlock if our chunks hold them all.
    if program.calls_out or threads <= 1:
        return map(fetch, ready)
    return _in_threads(fetch, ready, threads)


def gather(chunks: Iterable[T], shape: tuple[int, ...], progress: bool | None) -> T:
    """Copy the chunks into one result, dropping the runs that only filled up the last."""
    columns: list[np.ndarray] = []
    done, total = 0, int(np.prod(shape))
    with progress_bar(progress, total, "run") as bar:
        for chunk in chunks:
            leaves, structure = jax.tree.flatten(chunk)
            columns = columns or [_aligned((total, *a.shape[1:]), a.dtype) for a in leaves]
            count = min(len(leaves[0]), total - done)
            for column, leaf in zip(columns, leaves, strict=True):
                column[done : done + count] = leaf[:count]
            done += count
            bar.update(count)
    shaped = [column.reshape(shape + column.shape[1:]) for column in columns]
    return jax.tree.unflatten(structure, jax.device_put(shaped, may_alias=True))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Make an empty array that JAX can take over on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _in_threads(work: Callable[[Any], Result], tasks: Iterable[Any], threads: int) -> Iterator[Any]:
    """Map in order, with few tasks in flight, so that memory stays bounded and Ctrl-C works."""
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for task in tasks:
            pending.append(_pool(threads).submit(work, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@functools.cache  # starting threads would be a tenth of a short sweep
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)
