"""Do many runs of a loaded problem: compiled, or with real calls."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

import pss_jax
from pss_jax import Problem, Record, Result
from pss_jax._minimize import purity
from pss_jax.extend import Method


class Solved(NamedTuple):
    result: Result  # with one row for each run
    why_not_compiled: str | None


class Loaded(NamedTuple):
    problem: Problem
    optimum: float | None = None
    jit: bool | None = True  # as in `minimize`

    @property
    def compiles(self) -> bool:
        """Whether JAX may trace the problem's functions."""
        return (
            _compiles(self.problem.objective, self.problem.lower) if self.jit is None else self.jit
        )

    def solve(
        self, seed: int, method: Method, runs: int, history: bool, progress: bool | None = False
    ) -> Solved:
        """Do the runs as one program, or one by one on the host if JAX cannot compile them."""
        key, problem = jax.random.key(seed), self.problem
        if self.compiles:
            options: Any = {"record": Record(history=history), "progress": progress}
            result = pss_jax.sweep(key, problem, method, runs=runs, **options)
            return Solved(jax.device_get(result), None)
        bounds = np.column_stack([problem.lower, problem.upper])
        results = [
            pss_jax.minimize(problem, bounds, method=method, seed=seed, jit=False)
            for seed in (jax.random.fold_in(key, run) for run in range(runs))
        ]
        fields = (f.name for f in dataclasses.fields(Result) if f.name in results[0])
        columns: dict[str, Any] = {name: np.array([r[name] for r in results]) for name in fields}
        return Solved(Result(**columns), "the objective is not pure JAX code")


def _compiles(function: Any, x: np.ndarray) -> bool:
    before = purity.snapshot(function)
    return purity.traces_purely(function, x, function) and purity.snapshot(function) == before
