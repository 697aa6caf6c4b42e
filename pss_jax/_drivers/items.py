"""What a sweep's `over` holds, and the job that each item makes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.arrays import first_rows, jax_dtype, narrowed
from .._backend.checks import is_traced
from .._backend.hardware import is_key
from .._backend.key_order import KeyOrder, in_order, key_order
from .._backend.meshes import replicated
from .._backend.partition import pack, unpack
from .._backend.tracing import trace
from .._backend.transforms import full_precision
from .._methods.method import Method
from .._problem.bounds import is_numbers
from .._problem.problem import Problem
from .job import Job
from .result import Record
from .stopping import StopRules

OfItem = Callable[[Any], Job]  # and a pytree


class Items(NamedTuple):
    tree: Any  # of arrays with one leading axis
    count: int  # type: ignore[assignment]
    order: KeyOrder

    @classmethod
    def checked(cls, over: Any) -> "Items":
        def is_whole(node: Any) -> bool:
            return is_numbers(node) or callable(node)

        # Of a stack of modules, the arrays are the items and the rest is shared.
        tree = jax.tree.map(lambda n: pack(n) if callable(n) else n, over, is_leaf=is_whole)
        tree = jax.tree.map_with_path(_as_array, tree, is_leaf=is_numbers)
        leaves = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
        for name, leaf in leaves.items():
            if not leaf.ndim:
                raise ValueError(f"{name} has no leading axis; close over what all items share")
        lengths = {name: len(leaf) for name, leaf in leaves.items()}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(f"the leading axes of over must be equally long, but {found}")
        if not any(lengths.values()):
            raise ValueError("over holds no items")
        return cls(tree, max(lengths.values()), key_order(over))

    @property
    def example(self) -> Any:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], _dtype(a)), self.tree)

    @property
    def numbers_in_each(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.example))

    def take(self, rows: np.ndarray) -> Any:
        return jax.tree.map(
            lambda a: a[rows] if is_key(a) else a[rows].astype(_dtype(a)), self.tree
        )


def _as_array(path: Any, leaf: Any) -> Any:
    if is_traced(leaf) or is_key(leaf):
        return replicated(jnp.asarray(leaf))
    if isinstance(leaf, np.memmap) and leaf.ndim and leaf.size:  # which may not fit in memory
        narrowed(first_rows(leaf), _name(path))
        return np.asarray(leaf)
    return narrowed(leaf, _name(path))


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if is_key(leaf) else jax_dtype(leaf)


def _name(path: Any) -> str:
    return "over" + jax.tree_util.keystr(path)


def job_of_item(
    items: Items,
    problem: Any,
    method: Any,
    x0: Any,
    stop: StopRules,
    record: Record,
) -> tuple[OfItem, Job]:
    """Trace how an item makes its job. Also give one such job, for its sizes alone."""
    jobs = []

    def make(item: Any) -> Job:
        its_problem = problem(item) if _is_function(problem) else problem
        its_method = method(item) if _is_function(method) else method
        its_x0 = x0(item) if _is_function(x0, like=getattr(its_problem, "lower", None)) else x0
        job = Job.checked(its_problem, its_method, its_x0, stop, record).frozen()
        jobs.append(jax.tree.map(lambda leaf: np.broadcast_to(0, jnp.shape(leaf)), job))
        return job

    def anew(item: Any) -> Job:
        with full_precision():
            return make(in_order(items.order, unpack(item)))

    traced = trace(anew, (items.example,), fast_math=None)
    # A trace cannot serve where a function inside the job closes over the item: a method's own,
    # which is another one for each item, or under `shard_map` the problem's.
    if _is_function(method):
        trace(anew, (items.example,), fast_math=None)
    if jax.sharding.get_abstract_mesh().manual_axes or not _are_alike(jobs):
        return jax.tree_util.Partial(anew), jobs[0]
    return traced, jobs[0]


def _are_alike(jobs: list[Job]) -> bool:
    first, *others = (jax.tree.structure(job.method) for job in jobs)
    try:
        return all(first == other for other in others)  # type: ignore[operator]
    except Exception:  # as comparing the items that they hold does
        return False


def _is_function(value: Any, like: Any = None) -> bool:
    """A `Problem` is callable, and so may a point be, if the variables are a module."""
    is_point = callable(like) and type(value) is type(like)
    return callable(value) and not is_point and not isinstance(value, Problem | Method | type)
