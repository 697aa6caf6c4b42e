"""The headline: the paper's 30-run experiment on objectives typed as a user would."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import PSS, Problem, pss_run, sweep

from .._tables import markdown
from .plain import HALF_WIDTHS, objectives, plain_pss
from .timing import Settings, Timing, duration, race

YARDSTICK = "plain JAX"


def typed(settings: Settings) -> Iterator[str]:
    runs, dim, method = (2, 5, PSS(30, 5)) if settings.quick else (30, 30, PSS(30, 1000))
    names = ["schwefel"] if settings.quick else list(HALF_WIDTHS)
    yield (
        f"{runs} runs × population {method.population} × {method.iterations} iterations × {dim}"
        " variables: warm times, and speed-ups over plain JAX."
    )
    timings = {}
    for name in names:
        problem = typed_problem(name, dim)
        built_in = dataclasses.replace(problem, fast_math=False)
        contenders = ours(problem, method, runs)
        contenders["sweep, fast_math=False"] = ours(built_in, method, runs)["sweep"]
        timings[name] = race(contenders, 1 if settings.quick else 5)
    headings = list(timings[names[0]])

    def cell(row: dict[str, Timing], contender: str) -> str:
        ratio = "" if contender == YARDSTICK else f", {speed_up([row], contender):.1f}×"
        return duration(row[contender].warm) + ratio

    races = list(timings.values())
    rows = [[name, *(cell(row, c) for c in headings)] for name, row in timings.items()]
    rows.append(["geometric mean", *(f"{speed_up(races, c):.1f}×" for c in headings)])
    rows.append(["cold", *(duration(statistics.mean(r[c].cold for r in races)) for c in headings)])
    yield markdown(["", *headings], rows)


def typed_problem(name: str, dim: int) -> Problem:
    box = np.full(dim, HALF_WIDTHS[name])
    return Problem(objectives(jnp)[name], -box, box)


def ours(problem: Problem, method: PSS, runs: int, **options: Any) -> dict[str, Callable[[], Any]]:
    """Give the yardstick and our two ways of doing the runs. The `options` are the sweep's."""

    def plain(key: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return plain_pss(key, problem, lower, upper, method)

    return {
        YARDSTICK: over_keys(plain, runs, problem.lower, problem.upper),
        "sweep": lambda: sweep(jax.random.key(0), problem, method, runs=runs, **options).fun,
        "jit(vmap(pss_run))": over_keys(lambda *job: pss_run(*job).fun, runs, problem, method),
    }


def over_keys(run: Callable[..., Any], runs: int, *arguments: Any) -> Callable[[], Any]:
    keys = jax.random.split(jax.random.key(0), runs)
    program = jax.jit(jax.vmap(run, (0, *[None] * len(arguments))))
    return lambda: program(keys, *arguments)


def speed_up(races: list[dict[str, Timing]], contender: str) -> float:
    return statistics.geometric_mean(row[YARDSTICK].warm / row[contender].warm for row in races)
