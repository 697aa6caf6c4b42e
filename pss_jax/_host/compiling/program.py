"""The user's functions, traced by JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from ..._backend.compile import QUICK_TO_COMPILE, call
from ..._backend.tracing import Traced, trace
from ..._problem.evaluations import Evaluations
from ..._problem.problem import Problem, size_of
from ..calls import Functions


class Program(NamedTuple):
    traced: Traced  # from a vector to its `Evaluations`

    @classmethod
    def of(cls, functions: Functions, outline: Problem, x64: bool, fast_math: bool) -> "Program":
        def evaluate(x: Array) -> Evaluations:
            (found,) = functions.objective_at(x[None], 0, jnp)
            found = functions.with_slopes(found, 0, jax.jacfwd)
            found = found._replace(x=None, value=jnp.asarray(found.value, float))
            parts = [functions.constraint_at(c, x, jnp) for c in functions.constraints]
            if any(constraint.is_kept for constraint in functions.constraints):
                worst = -jnp.inf if outline.maximize else jnp.inf  # it may well be NaN there
                excluded = functions.excludes(parts, jnp)
                found = jax.tree.map(lambda values: jnp.where(excluded, worst, values), found)
            return functions.with_constraints(found, parts, jnp) if parts else found

        with functions.as_called(), jax.enable_x64(x64):
            size = size_of(outline)
            x = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
            traced = trace(evaluate, (x,), fast_math=fast_math)
            # Fix the constants' precision, which would otherwise follow the search's.
            return cls(jax.tree.map(jax.device_put, traced))

    def __call__(self, rows: Array) -> Evaluations:
        def one(traced: Traced, x: Array) -> Evaluations:
            return traced(x.astype(traced.program.jaxpr.invars[-1].aval.dtype))  # type: ignore[attr-defined]

        function = jax.custom_batching.sequential_vmap(one) if self.has_guarded_loop else one
        found = jax.vmap(function, (None, 0))(self.traced, rows)
        return jax.tree.map(lambda column: column.astype(float), found)._replace(x=rows)

    @property
    def has_effects(self) -> bool:
        return bool(self.traced.program.jaxpr.effects)

    @property
    def draws_random_numbers(self) -> bool:
        return any("random" in equation.primitive.name for equation in self.traced.equations())

    @property
    def has_loop(self) -> bool:
        """Whether it has a loop whose end depends on the values."""
        return any(equation.primitive.name == "while" for equation in self.traced.equations())

    @property
    def has_guarded_loop(self) -> bool:
        return _has_guarded_loop(self.traced.program.jaxpr)

    @property
    def uses_float32(self) -> bool:
        results = (var.aval for equation in self.traced.equations() for var in equation.outvars)
        return any(str(getattr(result, "dtype", "")) == "float32" for result in results)

    def evaluate(self, rows: np.ndarray) -> list[Evaluations]:
        found = jax.device_get(call(Program.__call__, self, rows, tuning=QUICK_TO_COMPILE))
        return [found.take(row) for row in range(len(rows))]


def _has_guarded_loop(jaxpr: Jaxpr, guarded: bool = False) -> bool:
    """Under `vmap`, each branch and each loop's body also runs at the points that skip it."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "while" and guarded:
            return True
        is_guard = guarded or name in ("cond", "while")
        if any(_has_guarded_loop(inner, is_guard) for inner in jaxprs_in_params(equation.params)):
            return True
    return False
