"""Freeze a task into a `Problem` whose compiled program later calls of `minimize` can share.

Going by the function's identity, as `jax.jit` does, would miss a change to a global variable.
So each call traces the function afresh, and two that compute alike count as the same.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .._problem.problem import Problem
from .task import Task


@dataclasses.dataclass(frozen=True)
class _Program:
    """Evaluates a jaxpr at `(x, constants, numbers)`."""

    jaxpr: Any = dataclasses.field(compare=False)
    identity: Any = None

    def __call__(self, x: Array, data: tuple[list[Any], list[Any]]) -> Array:
        constants, numbers = data
        return jax.core.eval_jaxpr(self.jaxpr, constants, x, *numbers)[0]


@dataclasses.dataclass(frozen=True)
class _Part:
    """One of a problem's functions, which takes its own data out of the problem's `args`."""

    program: _Program
    index: int

    def __call__(self, x: Array, *data: Any) -> Array:
        return self.program(x, data[self.index])


def freeze(task: Task, box: Problem) -> Problem:
    """Give `box` the task's functions, with their arrays and float arguments as its `args`."""
    x = box.lower
    places = [i for i, arg in enumerate(task.args) if _is_float(arg)]

    def objective(x: Array, *numbers: Any) -> Array:
        given = dict(zip(places, numbers, strict=False))
        args = tuple(given.get(i, arg) for i, arg in enumerate(task.args))
        return dataclasses.replace(task, args=args).traced_objective(x)

    try:
        parts = [_trace(objective, x, *(task.args[i] for i in places))]
    except Exception:  # it needs their values; any fault of its own comes again
        parts = [_trace(objective, x)]
    if task.constraints:
        parts.append(_trace(lambda x: task.traced_violation(x), x))
    programs, data = zip(*parts, strict=True)
    return dataclasses.replace(
        box,
        objective=_Part(programs[0], 0),
        constraints=_Part(programs[1], 1) if task.constraints else None,
        args=data,
    )


def _trace(function: Any, x: Array, *numbers: Any) -> tuple[_Program, Any]:
    traced = jax.make_jaxpr(function)(x, *numbers)
    data = list(traced.consts), list(numbers)
    # Without its unused arguments, the text would not say which ones are used.
    text = jax.jit(_Program(traced.jaxpr, object()), keep_unused=True).lower(x, data).as_text()
    # The text does not say which Python function a callback runs.
    return _Program(traced.jaxpr, object() if "callback" in text else text), data


def _is_float(arg: Any) -> bool:
    is_array = type(arg) is np.ndarray or isinstance(arg, jax.Array)
    return isinstance(arg, float) or (is_array and jax.dtypes.issubdtype(arg.dtype, np.floating))
