"""How time and memory grow."""

import functools
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax

import pss_functions
from pss_jax import PSS, sweep

from .._tables import markdown
from .timing import Settings, duration, python, race

# A process of its own, so that its peak memory is the sweep's.
_LARGE_SWEEP = """
import json, sys, time
import jax, pss_functions, pss_jax
from pss_experiments.bench.timing import peak_memory

jax.config.update("jax_enable_x64", True)
runs, dim, iterations = map(int, sys.argv[1:])
problem, method = pss_functions.get("schwefel", dim), pss_jax.PSS(iterations=iterations)
began = time.perf_counter()
jax.block_until_ready(pss_jax.sweep(jax.random.key(0), problem, method, runs=runs))
print(json.dumps([time.perf_counter() - began, peak_memory()]))
"""


def scaling(settings: Settings) -> Iterator[str]:
    usual = {"runs": 30, "iterations": 1000, "population": 30, "variables": 30}
    large = [(1_000_000, 2, 20), (10_000, 30, 500)]
    if settings.quick:
        usual, large = dict.fromkeys(usual, 2), [(100, 2, 20)]
    contenders = {"usual": _sweep(**usual)}
    contenders |= {f"10 × {size}": _sweep(**usual | {size: 10 * usual[size]}) for size in usual}
    timings = race(contenders, 5)
    yield "Schwefel; the usual size is " + ", ".join(f"{k} {v}" for k, v in usual.items()) + "."
    rows = [
        [name, duration(t.cold - t.warm), duration(t.warm), f"{t.warm / timings['usual'].warm:.1f}"]
        for name, t in timings.items()
    ]
    yield markdown(["size", "compiling", "warm", "warm ÷ usual"], rows)

    rows = []
    for sizes in large:
        seconds, peak = json.loads(python("-c", _LARGE_SWEEP, *map(str, sizes)))
        rows.append([*map("{:,}".format, sizes), duration(seconds), f"{peak / 1e9:.2f} GB"])
    yield markdown(["runs", "variables", "iterations", "with compiling", "peak memory"], rows)


def _sweep(runs: int, iterations: int, population: int, variables: int) -> Callable[[], Any]:
    problem, method = pss_functions.get("schwefel", variables), PSS(population, iterations)
    return functools.partial(sweep, jax.random.key(0), problem, method, runs=runs)
