"""Replace a problem's functions by their traces, which cannot go stale and share programs."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .._backend.key_order import in_order
from .._backend.partition import detached, pack
from .._backend.tracing import with_fast_math
from .._backend.transforms import full_precision
from .flattening import FUNCTIONS, derivatives_used, example_point, traces
from .problem import Problem, changed


def freeze(problem: Problem, x: Any = None) -> Problem:
    """Trace the objective and the constraints as they are now, by default at any point."""
    if x is None and jax.sharding.get_abstract_mesh().manual_axes:
        # Under `shard_map` the type of x is not known until the search makes one.
        return _traced_in_place(problem)
    x = example_point(problem) if x is None else in_order(problem.key_order, x)
    options = {"fast_math": problem.fast_math, "derivatives": derivatives_used(problem)}
    try:
        functions = dict(traces(vars(problem), x, problem.stochastic, **options))
    except NameError as error:
        if "unbound axis name" not in str(error):
            raise
        return _traced_in_place(problem)  # it names an axis of the sweep's own mesh
    args = tuple(detached(jax.tree.leaves(pack(problem.args))))
    return changed(problem, **functions, args=args)


def _traced_in_place(problem: Problem) -> Problem:
    functions = {}
    for name in FUNCTIONS:
        if (function := getattr(problem, name)) is not None:
            fast = with_fast_math(function) if problem.fast_math else function
            functions[name] = functools.partial(_at_full_precision, fast)
    return changed(problem, **functions)


def _at_full_precision(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    with full_precision():
        return function(*args, **kwargs)
