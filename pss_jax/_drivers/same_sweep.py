"""Tell whether a checkpoint is of this sweep, in any process and in any release.

The settings are compared by name, and the functions by their values at a few points. Where nothing
has been upgraded, the program and all its data are compared too, which misses no change in them.
"""

import dataclasses
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.compile import QUICK_TO_COMPILE, call
from .._backend.hardware import device_for, is_key
from .._problem.constraints import constraint_values
from .._problem.flattening import FUNCTIONS
from .._problem.problem import size_of
from .._problem.space import Space
from .chunks import Rows, job_for, run_chunk
from .items import Items
from .result import Result

_PROBES = 8
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over the unit interval
_NOT_SETTINGS = *FUNCTIONS, "args", "devices", "names"


def describe(key: Array, job: Any, items: Items | None, runs: int) -> tuple[dict[str, Any], Result]:
    """Give what a checkpoint keeps of a sweep, as JSON, and the shapes of one run's result."""
    numbers = np.zeros(1, np.uint32)
    row = Rows(numbers) if items is None else Rows(numbers, numbers, items.take(numbers))
    kinds = jax.eval_shape(lambda: (key, job, row))
    program = jax.jit(functools.partial(run_chunk, mesh=None)).lower(*kinds)
    result = program.out_info[0]
    description = {
        "settings": _settings(key, job, items, runs),
        "values": _repeatable_values(job, items).tolist(),
        "installation": f"{_source()} {jax.__version__} {device_for([]).platform}",
        "program": _digest([program.as_text(), jax.tree.leaves(job)]),
        "columns": {name: [a.dtype.str, list(a.shape[1:])] for name, a in columns(result).items()},
    }
    return description, result


def difference(stored: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """Name what differs. A setting or a column that a later release has added does not."""
    for name, setting in ours["settings"].items():
        if stored["settings"].get(name, setting) != setting:
            return name
    then, now = np.array(stored["values"]), np.array(ours["values"])
    rounding = np.finfo(jnp.result_type(float)).eps ** 0.5  # on another machine
    size = np.median(np.nan_to_num(abs(then), posinf=0), axis=0)
    if not np.all(np.isclose(now, then, rounding, rounding * size) | np.isnan(then)):
        return "the values of its objective or constraints"
    if stored["installation"] == ours["installation"] and stored["program"] != ours["program"]:
        return "the code or the data of its functions"
    if any(ours["columns"].get(name) != kind for name, kind in stored["columns"].items()):
        return "the shapes of its results"
    return None


def columns(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _settings(key: Array, job: Any, items: Items | None, runs: int) -> dict[str, str]:
    over = None if items is None else items.tree
    first = job_for(job, jax.tree.map(lambda leaf: leaf[0], over))
    settings = {"precision": jnp.result_type(float).name, "key": key, "runs": runs, "over": over}
    settings |= {"method": repr(jax.tree.map(_digest, first.method)), "x0": first.x0}
    settings |= first.stop._asdict() | {"record": dataclasses.astuple(first.record)}
    for field in dataclasses.fields(first.problem):
        if field.name not in _NOT_SETTINGS:
            settings[field.name] = getattr(first.problem, field.name)
    return {name: _digest(setting) for name, setting in settings.items()}


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for name, leaf in sorted(columns(tree).items()):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf, order="C")
        if array.dtype.kind in "OU":  # whose text may name an address in this process
            array = np.frombuffer(re.sub(r" at 0x\w+", "", str(leaf)).encode(), np.uint8)
        elif type(leaf) in (int, float):  # as it is once on a device
            array = array.astype(jnp.result_type(leaf))
        digest.update(f"{name} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:32]


@functools.cache
def _source() -> str:
    return _digest([file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))])


def _repeatable_values(job: Any, items: Items | None) -> np.ndarray:
    """Give NaN where two calls differ, as a callback's may."""
    data = items and items.take(np.linspace(0, items.count - 1, _PROBES).astype(int))
    evaluate = functools.partial(call, _values, job, data, tuning=QUICK_TO_COMPILE)
    first, second = np.asarray(evaluate()), np.asarray(evaluate())
    return np.where(first == second, first, np.nan)


def _values(job: Any, data: Any) -> Array:
    """Evaluate each of some items at another point of its box."""

    def probe(number: Array, item: Any) -> Array:
        its_job = job_for(job, item)
        problem = its_job.problem
        space, size = Space.of(problem, its_job.x0), size_of(problem)
        view = space if space.stretch is None else space.stretched_around(space.stretch.origin)
        shares = (np.arange(1, _PROBES * size + 1) * _GOLDEN % 1).reshape(_PROBES, size)
        x = space.unravel(view.decode(view.place(jnp.asarray(shares, space.dtype))[number]))
        outputs = problem(x, jax.random.key(0, impl="threefry2x32")), *constraint_values(problem, x)
        sums = jnp.stack([jnp.sum(output, dtype=float) for output in outputs])
        return jnp.where(jnp.isnan(sums), jnp.inf, sums)

    return jax.vmap(probe)(jnp.arange(_PROBES), data)
