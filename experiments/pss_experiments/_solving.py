"""Do many runs of a loaded problem: compiled, or with real calls."""

from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import pss_jax
from pss_jax import Problem, Record, Result
from pss_jax.extend import Method, check_memory, why_not_jit

from .baselines._scipy import DifferentialEvolution

_MOST_CHECKED = 1000  # of a sweep's answers, best first, that real calls must confirm
_FIELDS = "x", "fun", "violation", "success", "status", "nfev", "nit"
_OPTIONAL_FIELDS = "inequalities", "equalities", "standard_error"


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
        return self._obstacle() is None

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Say how much worse some values are than the optimum, which must be known."""
        assert self.optimum is not None
        differences = values.astype(float) - self.optimum
        return -differences if self.problem.maximize else differences

    def solve(
        self, seed: int, method: Method, runs: int, history: bool, progress: bool | None = False
    ) -> Solved:
        """Do the runs as one program if that is trusted, before and after, or else on the host."""
        check_memory(self.problem, method, runs, Record(history=history))
        key, obstacle = jax.random.key(seed), self._obstacle()
        if isinstance(method, DifferentialEvolution):
            return Solved(method.solve(key, self.problem, runs, obstacle is None), "it is SciPy's")
        if obstacle is None:
            options: Any = {"runs": runs, "record": Record(history=history), "progress": progress}
            result = jax.device_get(pss_jax.sweep(key, self.problem, method, **options))
            order = np.argsort(-result.fun if result.maximize else result.fun)[:_MOST_CHECKED]
            obstacle = self._obstacle(jax.tree.map(lambda x: x[order], result.x))
            if obstacle is None:
                return Solved(result, None)
        return Solved(self._on_host(key, method, runs, history, progress), obstacle)

    def _obstacle(self, x: Any = None) -> str | None:
        if self.jit is None:
            return why_not_jit(self.problem, x)
        return None if self.jit else "compiling was turned off"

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
