"""Replace a problem's functions by their traces, which cannot go stale and share programs."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.partition import pack
from .._backend.tracing import trace, with_fast_math
from .._backend.transforms import full_precision
from .problem import Problem

_FUNCTIONS = "objective", "constraints", "equalities"


def freeze(problem: Problem, differentiable: bool) -> Problem:
    """Trace the objective and the constraints as they are now."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under `shard_map` the type of x is not known until the search makes one.
        return _traced_in_place(problem)
    dtype = jnp.result_type(*jax.tree.leaves(problem.lower), 1.0)
    x = jax.tree.map(lambda low: jax.ShapeDtypeStruct(np.shape(low), dtype), problem.lower)
    options = {"fast_math": problem.fast_math, "differentiable": differentiable}

    def traced(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        noisy = problem.stochastic and name == "objective"
        keywords = {"key": jax.random.key(0, impl="threefry2x32")} if noisy else {}
        with full_precision():
            return trace(function, (x, *problem.args), keywords, **options)

    try:
        return _with_functions(problem, traced, tuple(jax.tree.leaves(pack(problem.args))))
    except NameError as error:
        if "unbound axis name" not in str(error):
            raise
        return _traced_in_place(problem)  # it names an axis of the sweep's own mesh


def _traced_in_place(problem: Problem) -> Problem:
    def wrapped(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        fast = with_fast_math(function) if problem.fast_math else function
        return functools.partial(_at_full_precision, fast)

    return _with_functions(problem, wrapped, problem.args)


def _at_full_precision(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    with full_precision():
        return function(*args, **kwargs)


def _with_functions(problem: Problem, convert: Callable[..., Any], args: Any) -> Problem:
    given = {
        name: function for name in _FUNCTIONS if (function := getattr(problem, name)) is not None
    }
    changed = copy.copy(problem)  # `replace` would check and round the bounds again
    vars(changed).update({name: convert(f, name) for name, f in given.items()}, args=args)
    return changed
