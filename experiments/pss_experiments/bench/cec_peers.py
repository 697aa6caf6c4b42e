"""The peers of the quality benchmark, run on minionpy's own C++ CEC2017 and CEC2022."""

import math
from typing import Any

import numpy as np

from pss_jax.extend import require

MINION = {
    "BIPOP-aCMA-ES": "BIPOP_aCMAES",
    "LSHADE-cnEpSin": "LSHADE_cnEpSin",
    "jSO": "jSO",
    "ARRDE": "ARRDE",
}
PEERS = ("SciPy DE", *MINION)
# SciPy's default of 15 members per variable would leave it 66 generations at n = 30.
_DE_POPULATION = 60
_LEAST_OF_2022 = 300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700


def function_of(year: int, number: int, dim: int) -> tuple[Any, float]:
    """Give a function of rows, and its least value."""
    least = 100 * number if year == 2017 else _LEAST_OF_2022[number - 1]
    return getattr(require("minionpy", "cec"), f"CEC{year}Functions")(number, dim), least


def peer_error(peer: str, number: int, dim: int, budget: int, seed: int, year: int = 2017) -> float:
    """Run one peer once on F`number`, and give the least error within the budget."""
    minionpy = require("minionpy", "cec")
    function, least = function_of(year, number, dim)
    seen: list[float] = []

    def evaluate(rows: Any) -> list[float]:
        values = function(rows)
        seen.extend(values)
        return values

    bounds = [(-100.0, 100.0)] * dim
    if peer in MINION:
        minionpy.Minimizer(
            evaluate, bounds, algo=MINION[peer], maxevals=budget, seed=seed
        ).optimize()
    else:
        scipy_de(lambda x: np.array(evaluate(x.T.tolist())), bounds, budget, seed, _DE_POPULATION)
    return float(np.nanmin(seen[:budget])) - least


def scipy_de(function: Any, bounds: Any, budget: int, seed: int, population: int) -> Any:
    """Spend the budget on SciPy's differential evolution; `function` takes one column each."""
    from scipy.optimize import differential_evolution

    per_variable = math.ceil(population / len(bounds))
    return differential_evolution(
        function,
        bounds,
        popsize=per_variable,
        maxiter=math.ceil(budget / (per_variable * len(bounds))) - 1,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )
