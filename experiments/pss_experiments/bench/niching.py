"""The share of the global optima that are listed, on the CEC2013 niching suite."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pss_jax import AdaptivePSS, minimize
from pss_jax.extend import require

from .._tables import markdown
from .black_boxes import Finished
from .timing import Settings

_ACCURACY = 1e-4
# The variables and the budget of functions 1 to 20.
_SIZES = 1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20
_BUDGETS = *[50_000] * 5, 200_000, 200_000, 400_000, 400_000, *[200_000] * 4, *[400_000] * 7
Cost = Callable[[np.ndarray], float]


def niching(settings: Settings) -> Iterator[str]:
    numbers, scale = ([4], 0.01) if settings.quick else (range(1, 21), 1)
    rows = []
    for number in numbers:
        problem, budget = load(number), int(scale * _BUDGETS[number - 1])
        shares = [share(problem, solver, budget) for solver in SOLVERS.values()]
        rows.append([f"F{number}", str(len(problem.optima)), *(f"{found:.0%}" for found in shares)])
    yield markdown(["", "global optima", *SOLVERS], rows)


def load(number: int) -> Any:
    ioh = require("ioh", "quality")
    return ioh.get_problem(1100 + number, 1, _SIZES[number - 1], ioh.ProblemClass.CEC2013)


def share(problem: Any, solver: Callable[..., Any], budget: int) -> float:
    """Count as the suite does: good enough, and further than its radius from a better point."""
    bounds = np.c_[problem.bounds.lb, problem.bounds.ub]
    points = solver(lambda x: -problem(x), bounds, budget, len(problem.optima))
    best, distinct = problem(problem.optima[0].x), list[np.ndarray]()
    for x in sorted(points, key=problem, reverse=True):
        is_new = all(np.linalg.norm(x - other) > problem.rho for other in distinct)
        if problem(x) >= best - _ACCURACY and is_new:
            distinct.append(x)
    return min(len(distinct) / len(problem.optima), 1)


def _ours(cost: Cost, bounds: np.ndarray, budget: int, wanted: int) -> Any:
    method = AdaptivePSS(budget, optima=2 * wanted)
    optima = minimize(cost, bounds, method=method, progress=False).optima
    return optima.x[np.isfinite(optima.fun)]


def _within(budget: int, cost: Cost) -> Cost:
    calls = iter(range(budget))

    def counted(x: np.ndarray) -> float:
        if next(calls, None) is None:
            raise Finished
        return cost(x)

    return counted


def _multistart(cost: Cost, bounds: np.ndarray, budget: int, wanted: int) -> Any:
    from scipy.optimize import minimize

    rng, ends, cost = np.random.default_rng(0), [], _within(budget, cost)
    with contextlib.suppress(Finished):
        while True:
            ends.append(minimize(cost, rng.uniform(*bounds.T), bounds=bounds, tol=1e-10).x)
    return ends


def _shgo(cost: Cost, bounds: np.ndarray, budget: int, wanted: int) -> Any:
    """It gets the most Sobol' points that fit in the budget, up to a number that it can bear."""
    from scipy.optimize import shgo

    ends, most = [], {1: 2**12, 2: 2**13, 3: 2**12, 5: 2**8}.get(len(bounds), 0)
    local = {"method": "L-BFGS-B", "options": {"ftol": 1e-12}}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Finished):
        for points in [most // 16, most] if most else []:
            options: Any = {"n": points, "sampling_method": "sobol", "minimizer_kwargs": local}
            ends = shgo(_within(budget, cost), bounds, **options).get("xl", [])
    return ends


SOLVERS = {"AdaptivePSS": _ours, "shgo": _shgo, "L-BFGS-B from random starts": _multistart}
