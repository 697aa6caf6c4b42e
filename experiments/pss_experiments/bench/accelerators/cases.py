"""The programs to compile, each a function of many keys, and the limits that they must keep."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import pss_jax
from pss_jax import PSS, AdaptivePSS, Problem, pss_run, sweep
from pss_jax.extend import require

from ..._methods import METHODS
from ..graphs import LOOPS_IN_GRAPHS
from ..plain import plain_pss

RUNS = 4096
_EDGE, _TIMES = 5.12, np.linspace(0, 4, 64, dtype=np.float32)


class Case(NamedTuple):
    program: Callable[[Array], Any]  # of a key for each run
    launches: float = math.inf  # the most in a generation on the GPU
    host_launches: float = math.inf  # the same, with a graph as one
    cycles: float = math.inf  # the most on the TPU, for each run
    waits: float = 0.1  # the most, which allows for a check of the stop rules now and then
    float64: bool = False
    options: dict[str, Any] | None = None  # for the GPU's compiler
    spread: bool = False  # over several devices, and from one key

    @property
    def gpu_only(self) -> bool:
        return self.float64 or self.options is not None


def _rastrigin(x: Array, shift: Any = 0.0) -> Array:
    return jnp.sum((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - shift)))


def _ringing(p: Array) -> Array:
    wave = p[0] * jnp.exp(-p[1] * _TIMES) * jnp.cos(p[2] * _TIMES + p[3])
    return wave + p[4] - np.cos(3 * _TIMES)


def _problem(n: int, objective: Any = _rastrigin, **options: Any) -> Problem:
    return Problem(objective, [-_EDGE] * n, [_EDGE] * n, **options)


def _ours(n: int, method: Any, target: float | None = None, **options: Any) -> Any:
    def run(key: Array) -> tuple[Array, Array]:
        result = pss_run(key, _problem(n, **options), method, target=target)
        return result.x, result.fun

    return jax.vmap(run)


def _derivative(key: Array) -> Array:
    def answer(shift: Array) -> Array:
        return jnp.sum(pss_run(key, _problem(5, args=(shift,)), AdaptivePSS(3000)).x)

    return jax.grad(answer)(jnp.zeros(5))


def _evosax(name: str) -> Any:
    def run(key: Array) -> Array:
        strategy = getattr(require("evosax.algorithms", "evosax"), name)(30, jnp.zeros(10))
        params = strategy.default_params

        def generation(state: Any, key: Array) -> tuple[Any, None]:
            x, state = strategy.ask(key, state, params)
            return strategy.tell(key, x, jax.vmap(_rastrigin)(x), state, params)[0], None

        first = strategy.init(key, jnp.zeros(10), params)
        return lax.scan(generation, first, jax.random.split(key, 300))[0].best_solution

    return jax.vmap(run)


def _limits(x: Array) -> Array:
    return 1 - x[:3] - x[3:6] ** 2


def _plain(key: Array) -> Array:
    edge = jnp.full(30, _EDGE)
    return plain_pss(key, _rastrigin, -edge, edge, PSS(iterations=1000))


def peers() -> dict[str, Case]:
    return {
        "the paper in plain JAX, n = 30": Case(jax.vmap(_plain)),
        "evosax's Sep-CMA-ES": Case(_evosax("Sep_CMA_ES")),
        "evosax's CMA-ES": Case(_evosax("CMA_ES")),
    }


def _with_history(key: Array) -> Any:
    return pss_run(key, _problem(30), PSS(iterations=1000))


def compared() -> dict[str, Case]:
    """Give the programs of the manual's table, with their launches, the host's, and cycles."""
    paper, default = PSS(iterations=1000), AdaptivePSS(9000)
    fit = _ours(5, AdaptivePSS(720), objective=_ringing, least_squares=True)
    return {
        "PSS, n = 30": Case(_ours(30, paper), 7, 1, 85),
        "PSS with its history": Case(jax.vmap(_with_history), 8, 1),
        "PSS with loops in graphs": Case(jax.vmap(_with_history), 8, 0, options=LOOPS_IN_GRAPHS),
        "PSS with a target": Case(_ours(30, paper, 1e-3), 11, 1, 95),
        "AdaptivePSS": Case(_ours(10, default), 78, 1, 600),
        "with three constraints": Case(_ours(10, default, constraints=_limits), 950, 95, 2700),
        "500 evaluations, n = 5": Case(_ours(5, AdaptivePSS(500)), 260, 110, 800),
        "a fit of 64 points, n = 5": Case(fit, 70, 1, 600),
    }


def checked(devices: Any) -> dict[str, Case]:
    """Give the other programs that must compile."""
    variants = {name for name in pss_jax.__all__ if name in METHODS} - {"PSS", "AdaptivePSS"}
    methods = {name: METHODS[name]() for name in sorted(variants)}
    in_turn = pss_jax.Sequential([PSS(), pss_jax.LocalBestPSS()])
    methods["Islands"] = pss_jax.Islands([PSS(), pss_jax.LevyPSS()])

    def spread(key: Array) -> Array:
        return sweep(key, _problem(10), PSS(), runs=RUNS, devices=devices).fun

    return {name: Case(_ours(10, method)) for name, method in methods.items()} | {
        "one run of PSS": Case(lambda keys: _with_history(keys[0]), host_launches=1),
        "Sequential": Case(_ours(10, in_turn), waits=2),  # to choose the method whose turn it is
        "gradients, n = 30": Case(_ours(30, AdaptivePSS(3000), gradient=True)),
        "a derivative of the answer": Case(jax.vmap(_derivative)),
        "a sweep over four devices": Case(spread, spread=True),
        "float64": Case(_ours(10, AdaptivePSS(9000), constraints=_limits), float64=True),
    }
