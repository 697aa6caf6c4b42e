"""Evaluate by a compiled program, where the user has asked for one."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from .._backend.compile import QUICK_TO_COMPILE, call
from .._backend.tracing import Traced, trace
from .._problem.evaluations import Evaluations
from .._problem.problem import Problem, size_of
from .calls import Calls
from .evaluator import Evaluator, Points, Receive


def obstacle(problem: Problem, calls: Calls, has_workers: bool) -> str | None:
    """Say what rules out compiling."""
    if has_workers:
        return "workers and timeout need real calls, so they cannot go with jit=True"
    if problem.stochastic:
        return "minimize does not compile a noisy fun; pss_run compiles a stochastic Problem"
    if problem.categories and not calls.gives_pytrees:
        return "JAX cannot hold a choice; to compile, give a Problem with categories"
    return None


def is_jitted(calls: Calls) -> bool:
    """Say whether the user has compiled each function, and none is to be kept from a point."""
    is_kept = any(rule.is_kept for rule in calls.constraints)
    return not is_kept and all(isinstance(f, jax.stages.Wrapped) for f in calls.functions)


class Program(NamedTuple):
    traced: Traced  # from a vector, in the caller's precision, to its `Evaluations`

    def __call__(self, rows: Array) -> Evaluations:
        jaxpr = self.traced.program.jaxpr
        x = rows.astype(jaxpr.invars[-1].aval.dtype)  # type: ignore[attr-defined]
        one_by_one = _has_guarded_loop(jaxpr)
        found = jax.lax.map(self.traced, x) if one_by_one else jax.vmap(self.traced)(x)
        return jax.tree.map(lambda column: column.astype(float), found)._replace(x=rows)


class Compiled(Evaluator):
    def __init__(self, calls: Calls, problem: Problem):
        super().__init__(calls)
        worst = -np.inf if problem.maximize else np.inf
        with calls.as_called():
            x = jax.ShapeDtypeStruct((size_of(problem),), jnp.result_type(float))
            traced = trace(lambda x: calls.traced(x, worst), (x,), fast_math=problem.fast_math)
            # Fix the constants' precision, which would otherwise follow the search's.
            self.program = Program(jax.tree.map(jax.device_put, traced))
        self.device = calls.settings["default_device"]

    def evaluate(self, points: Points, receive: Receive) -> None:
        receive(dict(zip(points, self._evaluated(np.array(list(points.values()))), strict=True)))

    def evaluate_all(self, rows: np.ndarray, numbers: Iterable[int] = ()) -> list[Evaluations]:
        """Take them one at a time, since each new number of rows compiles."""
        return [self._evaluated(row[None])[0] for row in rows]

    def _evaluated(self, rows: np.ndarray) -> list[Evaluations]:
        with jax.default_device(self.device):
            found = call(Program.__call__, self.program, rows, tuning=QUICK_TO_COMPILE)
        return list(map(jax.device_get(found).take, range(len(rows))))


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
