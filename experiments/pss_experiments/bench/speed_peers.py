"""The peers of the speed benchmark. Each does one run, and gives its best value."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pss_jax import PSS, Problem
from pss_jax.extend import require

from .timing import python

EVOSAX = {
    "evosax PSO": "PSO",
    "evosax DE": "DifferentialEvolution",
    "evosax Sep-CMA-ES": "Sep_CMA_ES",
}
# Its defaults, but for these, with which DE ends far lower in about the same time.
_EVOSAX_PARAMS: dict[str, dict[str, Any]] = {
    "PSO": {},
    "DifferentialEvolution": {
        "elitism": False,
        "differential_weight": 0.5,
        "differential_weight_min": 0.5,
        "differential_weight_max": 0.5,
        "crossover_rate": 0.1,
    },
}

# mealpy pins an old NumPy, so this runs in an environment of its own.
_MEALPY = """
import json, sys, time
import numpy as np
from mealpy import PSS, FloatVar

name, lower, upper, population, iterations = json.loads(sys.argv[1])
objective = {
    "sphere": lambda x: np.sum(x**2),
    "schwefel": lambda x: np.sum(418.9829 - x * np.sin(np.sqrt(abs(x)))),
    "rastrigin": lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10),
}[name]
problem = {"bounds": FloatVar(lower, upper), "minmax": "min", "obj_func": objective, "log_to": None}
method = PSS.OriginalPSS(iterations, population, acceptance_rate=0.95)
began = time.perf_counter()
best = method.solve(problem, seed=0).target.fitness
print(json.dumps([time.perf_counter() - began, best]))
"""


def evosax_run(name: str, problem: Problem, sizes: PSS) -> Callable[[Array], Array]:
    """evosax has no bounds, so candidates are clipped to the box."""
    lower, upper = jnp.asarray(problem.lower), jnp.asarray(problem.upper)
    method = getattr(require("evosax.algorithms", "evosax"), name)(sizes.population, lower)
    spread = {"std_init": 0.3 * (upper - lower)[0]}
    params = method.default_params.replace(**_EVOSAX_PARAMS.get(name, spread))

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        ask, tell = jax.random.split(key)
        x, state = method.ask(ask, state, params)
        x = jnp.clip(x, lower[None], upper[None])
        state = method.tell(tell, x, jax.vmap(problem)(x), state, params)[0]
        return state, state.best_fitness

    def run(key: Array) -> Array:
        keys = jax.random.split(key, sizes.iterations + 3)
        shape = sizes.population, len(lower)
        x = jax.random.uniform(keys[0], shape, float, lower[None], upper[None])
        if name == "Sep_CMA_ES":  # which begins with a mean, and has evaluated nothing yet
            return jax.lax.scan(step, method.init(keys[1], x[0], params), keys[2:])[1][-1]
        state = method.init(keys[1], x, jax.vmap(problem)(x), params)
        return jax.lax.scan(step, state, keys[3:])[1][-1]

    return run


def mealpy_run(executable: Path, name: str, problem: Problem, sizes: PSS) -> list[float]:
    """Give the seconds that the run took, without starting Python, and its best value."""
    job = name, problem.lower.tolist(), problem.upper.tolist(), sizes.population, sizes.iterations
    return json.loads(python("-c", _MEALPY, json.dumps(job), executable=executable))
