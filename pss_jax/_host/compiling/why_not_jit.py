"""The rule by which `minimize` compiles, for drivers that batch a `Problem` themselves."""

from typing import Any

import jax
import numpy as np

from ..._backend.compile import QUICK_TO_COMPILE, call
from ..._methods.pss import PSS
from ..._problem.freeze import freeze
from ..._problem.problem import Problem
from ..problem import as_rows, current_settings, functions_of, outline
from .verifier import CannotCompile, Verifier

_SAMPLE = 8  # points at which it compares, if it is given none


def why_not_jit(problem: Problem, x: Any = None) -> str | None:
    """Say why `sweep` might not see what real calls of a problem's functions give, or None.

    This is the rule by which `minimize` decides. It calls the functions a few times.

    Args:
        problem: one whose functions may not be JAX code.
        x: points to compare at too, along a leading axis, such as a sweep's `result.x`.

    >>> why_not_jit(Problem(np.random.normal, 0, 1))
    'it uses numpy.random.RandomState.normal'
    """
    key = jax.random.key(0, impl="threefry2x32")
    functions, box = functions_of(problem, current_settings(), key), outline(problem)
    functions.noise = functions.noise and (lambda number: key)
    verifier = Verifier(functions, box)
    try:
        verifier.require_no_effects()
        rows = np.asarray(call(_sample, key, box, tuning=QUICK_TO_COMPILE), float)
        if x is not None:
            rows = np.vstack([rows, as_rows(x)])
        with np.errstate(all="ignore"):
            real = functions.evaluate(rows[:1])
            verifier.require_no_effects()
            real += functions.evaluate(rows[1:])
        if verifier.program_in(functions.x64, rows, real).has_guarded_loop:
            return "it has a while_loop inside a cond or a loop, which may not end when batched"
        freeze(problem)  # which, unlike `minimize`, traces the `args`
    except CannotCompile as obstacle:
        return str(obstacle)
    except Exception as error:
        return f"it raised {type(error).__name__} when tried"
    return None


def _sample(key: jax.Array, box: Problem) -> jax.Array:
    method = PSS(_SAMPLE, 0)
    return method._candidates(method.init(key, box))
