"""The user's functions, traced by JAX."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from ..._backend.compile import QUICK_TO_COMPILE, call
from ..._backend.tracing import Traced, trace
from ..._backend.transforms import full_precision
from ..._problem.freeze import freeze
from ..._problem.problem import Problem
from ..functions import Functions
from ..outcome import Outcome


class Program(NamedTuple):
    traced: Traced  # from a vector to an `Outcome` of arrays
    fast_math: bool

    @classmethod
    def of(cls, functions: Functions, box: Problem, x64: bool) -> "Program":
        def outcome(x: Array) -> Outcome:
            value = jnp.asarray(functions.objective_at(x[None], 0, jnp)[0], float)
            residuals = value if functions.least_squares else None
            value = value if residuals is None else jnp.sum(residuals**2)
            parts = [functions.constraint_at(c, x, jnp) for c in functions.constraints]
            if not parts:
                return Outcome(value, residuals=residuals)  # type: ignore[arg-type]
            values, inequalities, equalities = map(jnp.concatenate, zip(*parts, strict=True))
            for constraint, (_, g, h) in zip(functions.constraints, parts, strict=True):
                if constraint.keep_feasible:  # the objective may well be NaN there
                    worst = -jnp.inf if box.maximize else jnp.inf
                    value = jnp.where(functions.violation(g, h, jnp) == 0, value, worst)
                    if residuals is not None:
                        residuals = jnp.where(value == worst, worst, residuals)
            violation = functions.violation(inequalities, equalities, jnp)
            return Outcome(value, violation, values, inequalities, equalities, residuals=residuals)  # type: ignore[arg-type]

        with jax.enable_x64(x64), full_precision():
            x = jax.ShapeDtypeStruct(np.shape(box.lower), jnp.result_type(float))
            traced = trace(outcome, (x,), fast_math=box.fast_math)
            # Fix the constants' precision, which would otherwise follow the search's.
            return cls(jax.tree.map(jax.device_put, traced), box.fast_math)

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

    def evaluate(self, rows: np.ndarray) -> list[Outcome]:
        columns = jax.device_get(call(_evaluate, self.traced, rows, tuning=QUICK_TO_COMPILE))
        return [jax.tree.map(lambda column, i=i: column[i], columns) for i in range(len(rows))]

    def as_problem(self, box: Problem) -> Problem:
        functions: dict[str, Any] = {"objective": _value}
        if box.constraints is not None:
            functions.update(constraints=_inequalities, equalities=_equalities)
        box = dataclasses.replace(box, args=(self.traced,), fast_math=self.fast_math, **functions)
        return freeze(box)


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


def _at(x: Array, traced: Traced) -> Outcome:
    x = x.astype(traced.program.jaxpr.invars[-1].aval.dtype)  # type: ignore[attr-defined]
    if _has_guarded_loop(traced.program.jaxpr):
        return jax.custom_batching.sequential_vmap(lambda traced, x: traced(x))(traced, x)
    return traced(x)


def _evaluate(traced: Traced, rows: Array) -> Outcome:
    return jax.vmap(_at, (0, None))(rows, traced)


def _value(x: Array, traced: Traced) -> Any:
    outcome = _at(x, traced)
    return outcome.value if outcome.residuals is None else outcome.residuals


def _inequalities(x: Array, traced: Traced) -> Array:
    return _at(x, traced).inequalities


def _equalities(x: Array, traced: Traced) -> Array:
    return _at(x, traced).equalities
