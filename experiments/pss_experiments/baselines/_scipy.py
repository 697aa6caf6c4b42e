"""SciPy's differential evolution, with the budget, the bounds and the counting of our methods."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from pss_jax import Problem, Result, Status
from pss_jax.extend import Method, Space, check_whole, pytree, static

from ._fitness import fitness, unit_of

_FRESH_DRAWS = 100
Evaluate = Callable[[np.ndarray, Any], Any]  # of search points and a key, to x, fun and violation


@pytree
class DifferentialEvolution(Method):
    """It runs by SciPy's own loop, a generation at a time, and does not polish or stop early.

    Args:
        population, iterations: as for `PSS`.
        strategy, recombination, mutation: as in SciPy, and by default its own.
    """

    population: int = static(default=30)
    iterations: int = static(default=500)
    strategy: str = static(default="best1bin")
    recombination: float = static(default=0.7)
    mutation: Any = static(default=(0.5, 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("population", self.population, 5)

    def _refuse(self, *args: Any) -> NoReturn:
        raise TypeError("SciPy's differential evolution is only for `pss-jax run` and studies")

    start = propose = update = _refuse  # type: ignore[assignment]

    def solve(self, key: Any, problem: Problem, runs: int, compiles: bool) -> Result:
        space = Space.of(problem)
        evaluate = _evaluator(problem, space, compiles)
        rows = [self._run(jax.random.fold_in(key, run), space, evaluate) for run in range(runs)]
        x, history, violation, draws = map(np.array, zip(*rows, strict=True))
        fun, error = history[:, -1], None
        if problem.stochastic:  # whose best value is only the luckiest
            sound = np.ma.masked_invalid(draws)
            fun = sound.mean(axis=1).filled(-np.inf if problem.maximize else np.inf)
            error = (sound.std(axis=1, ddof=1) / np.ma.sqrt(sound.count(axis=1))).filled(np.nan)
        status = np.where(violation > 0, Status.INFEASIBLE, Status.FINISHED)
        status = np.where(np.isfinite(fun), status, Status.NOT_FINITE)
        fields: Any = {
            "x": space.unravel(x),
            "fun": fun,
            "violation": violation,
            "history": history,
            "standard_error": error,
            "nfev": np.full(runs, self.evaluations + draws.shape[1]),
            "nit": np.full(runs, self.iterations),
        }
        fields |= {"success": status == Status.FINISHED, "status": status}
        return Result(**fields, maximize=problem.maximize)

    def _run(self, key: Any, space: Space, evaluate: Evaluate) -> tuple[Any, ...]:
        """Give the answer, the history, the violation, and under noise fresh draws there."""
        from scipy import optimize, stats

        rng, sign = (
            np.random.default_rng(np.asarray(jax.random.key_data(key))),
            1 - 2 * space.maximize,
        )
        history: list[float] = []
        unit = None
        best: Any = (np.inf, np.inf), np.asarray(space.least), np.zeros(space.size)

        def generation(columns: np.ndarray) -> np.ndarray:
            nonlocal best, unit
            x, fun, violation = evaluate(columns.T, (key, len(history)))
            value = np.where(np.isnan(fun), np.inf, sign * fun)
            violation = np.where(np.isnan(fun), np.inf, violation)
            row = np.lexsort((value, violation))[0]
            leader = (violation[row], value[row]), x[row], columns[:, row].copy()
            best = min(best, leader, key=lambda found: found[0])
            history.append(sign * best[0][1])
            unit = unit or unit_of(value.astype(float), np)
            return fitness(value.astype(float), violation.astype(float), unit, np)  # type: ignore[no-any-return]

        first = stats.qmc.LatinHypercube(space.size, rng=rng).random(self.population)
        optimize.differential_evolution(
            generation,
            [(0, 1)] * space.size,
            strategy=self.strategy,
            maxiter=self.iterations,
            mutation=self.mutation,
            recombination=self.recombination,
            init=first,
            tol=0,
            atol=-1,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=rng,
        )
        again = np.tile(best[2], (_FRESH_DRAWS, 1))
        draws = evaluate(again, (key, len(history)))[1] if space.noisy else []
        return best[1], history, best[0][0], draws


def _evaluator(problem: Problem, space: Space, compiles: bool) -> Evaluate:
    @jax.jit
    def drawn(shares: Any, key: Any, generation: int) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, generation), len(shares))
        return jax.vmap(space.decode)(space.place(shares.astype(space.dtype))), keys

    def one(x: Any, key: Any) -> Any:
        point = space.unravel(x)
        return problem(point, key), problem.violation(point) if space.constrained else 0.0

    together = jax.jit(jax.vmap(one))

    def evaluate(shares: np.ndarray, noise: Any) -> Any:
        x, keys = drawn(shares, *noise)
        if compiles:
            return jax.device_get((x, *together(x, keys)))
        keys = keys if problem.stochastic else [None] * len(x)
        return np.asarray(x), *np.array(list(map(one, np.array(x), keys)), float).T

    return evaluate
