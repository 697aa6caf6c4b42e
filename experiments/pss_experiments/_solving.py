"""Do many runs of a loaded problem: compiled, or with real calls."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import pss_jax
from pss_jax import Problem, Record, Result
from pss_jax.extend import Method, check_memory

from .baselines._scipy import DifferentialEvolution

_FIELDS = "x", "fun", "violation", "success", "status", "nfev", "nit"
_OPTIONAL_FIELDS = "inequalities", "equalities"


def is_jitted(function: Any) -> bool:
    return isinstance(function, jax.stages.Wrapped)


class Solved(NamedTuple):
    result: Result  # with one row for each run
    compiled: bool


class Loaded(NamedTuple):
    problem: Problem
    optimum: float | None = None
    jit: bool | None = True  # as in `minimize`

    @property
    def compiles(self) -> bool:
        problem = self.problem
        functions = [problem.objective, problem.constraints, problem.equalities]
        return (
            all(is_jitted(f) for f in functions if f is not None) if self.jit is None else self.jit
        )

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Say how much worse some values are than the optimum, which must be known."""
        assert self.optimum is not None
        differences = values.astype(float) - self.optimum
        return -differences if self.problem.maximize else differences

    def solve(
        self,
        seed: int,
        method: Method,
        runs: int,
        history: bool,
        progress: bool | None = False,
        checkpoint: Path | None = None,
    ) -> Solved:
        """Only a compiled sweep keeps a `checkpoint`."""
        check_memory(self.problem, method, runs, Record(history=history))
        key = jax.random.key(seed)
        if isinstance(method, DifferentialEvolution):
            return Solved(method.solve(key, self.problem, runs, self.compiles), False)
        if not self.compiles:
            return Solved(self._on_host(key, method, runs, history, progress), False)
        options: Any = {"runs": runs, "record": Record(history=history), "progress": progress}
        result = pss_jax.sweep(key, self.problem, method, checkpoint=checkpoint, **options)
        return Solved(jax.device_get(result), True)

    def _on_host(
        self, key: jax.Array, method: Method, runs: int, history: bool, progress: bool | None
    ) -> Result:
        # Unless asked for, the bar appears only on a terminal, once the work proves long.
        look = {"disable": None, "delay": 2} if progress is None else {"disable": not progress}
        fields = *_FIELDS, *_OPTIONAL_FIELDS, *["history"] * history
        columns: Any = None
        with tqdm(total=runs * method.evaluations, unit="eval", **look) as bar:

            def count(x: Any) -> None:
                bar.update(method.population)

            options: Any = {
                "jit": False,
                "progress": False,
                "callback": None if bar.disable else count,
            }
            for run in range(runs):
                seed = jax.random.fold_in(key, run)
                result = pss_jax.minimize(self.problem, method=method, seed=seed, **options)
                row = {name: result[name] for name in fields}
                # Arrays from the start, since a result as Python objects is many times larger.
                columns = columns or jax.tree.map(lambda v: np.repeat([v], runs, axis=0), row)
                for column, value in zip(*map(jax.tree.leaves, (columns, row)), strict=True):
                    column[run] = value
        return Result(**columns, maximize=self.problem.maximize)
