"""What a sweep's `over` holds, and the job that each item makes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.checks import is_traced
from .._backend.hardware import is_key
from .._backend.meshes import replicated
from .._backend.partition import pack
from .._backend.tracing import Traced, trace
from .._backend.transforms import full_precision
from .._methods.method import Method
from .._problem.bounds import is_numbers
from .._problem.problem import Problem
from .job import Job
from .result import Record
from .stopping import StopRules


class Items(NamedTuple):
    tree: Any  # of arrays with one leading axis
    count: int  # type: ignore[assignment]

    @classmethod
    def checked(cls, over: Any) -> "Items":
        def as_array(leaf: Any) -> Any:
            return replicated(leaf) if is_traced(leaf) or is_key(leaf) else np.asarray(leaf)

        def read(node: Any) -> Any:
            # Of a stack of modules, the arrays are the items and the rest is shared.
            return jax.tree.map(as_array, pack(node)) if callable(node) else as_array(node)

        tree = jax.tree.map(read, over, is_leaf=lambda node: is_numbers(node) or callable(node))
        leaves = {"over" + jax.tree_util.keystr(p): a for p, a in jax.tree.leaves_with_path(tree)}
        for name, leaf in leaves.items():
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OSUMm":
                raise TypeError(f"{name} must be an array of numbers, got dtype {leaf.dtype}")
            if not leaf.ndim:
                raise ValueError(f"{name} has no leading axis; close over what all items share")
        lengths = {name: len(leaf) for name, leaf in leaves.items()}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(f"the leading axes of over must be equally long, but {found}")
        if not any(lengths.values()):
            raise ValueError("over holds no items")
        return cls(tree, max(lengths.values()))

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


def _dtype(leaf: Any) -> Any:
    """Give the type that JAX would use, also for big-endian data such as a FITS file's."""
    return (
        leaf.dtype if is_key(leaf) else jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("="))
    )


def job_of_item(
    items: Items,
    problem: Any,
    method: Any,
    x0: Any,
    stop: StopRules,
    record: Record,
) -> tuple[Traced, Job]:
    """Trace how an item makes its job. Also give one such job, for its sizes alone."""
    jobs = []

    def make(item: Any) -> Job:
        its_problem = problem(item) if _is_function(problem) else problem
        its_method = method(item) if _is_function(method) else method
        its_x0 = x0(item) if _is_function(x0, like=getattr(its_problem, "lower", None)) else x0
        job = Job.checked(its_problem, its_method, its_x0, stop, record).frozen()
        jobs.append(jax.tree.map(lambda leaf: np.broadcast_to(0, jnp.shape(leaf)), job))
        return job

    with full_precision():
        return trace(make, (items.example,), fast_math=None), jobs[0]


def _is_function(value: Any, like: Any = None) -> bool:
    """A `Problem` is callable, and so may a point be, if the variables are a module."""
    is_point = callable(like) and type(value) is type(like)
    return callable(value) and not is_point and not isinstance(value, Problem | Method | type)
