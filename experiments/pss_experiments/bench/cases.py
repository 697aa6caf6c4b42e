"""The other things that users wait for."""

import dataclasses
import functools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pss_functions
from pss_jax import PSS, AdaptivePSS, Problem, minimize, pss_run, sweep
from pss_jax.extend import Method, require

from .._tables import markdown
from .timing import Settings, duration, python, race

_ROSEN = """
from scipy.optimize import rosen
from {} import {} as solve
solve(rosen, [(-5, 5)] * 5, rng=0)
"""


def cases(settings: Settings) -> Iterator[str]:
    runs, iterations, rounds = (2, 5, 1) if settings.quick else (30, 1000, 9)
    key, sphere, method = jax.random.key(0), pss_functions.get("sphere", 30), PSS(30, iterations)
    small = pss_functions.get("schwefel", 2)

    def swept(problem: Problem, method: Method, **options: Any) -> Callable[[], Any]:
        return functools.partial(sweep, key, problem, method, runs=runs, **options)

    contenders: dict[str, Callable[[], Any]] = {
        "plain": swept(sphere, method),
        "Latin hypercube": swept(sphere, PSS(30, iterations, sampler="lhs")),
        "Sobol'": swept(sphere, PSS(30, iterations, sampler="sobol")),
        "one constraint": swept(dataclasses.replace(sphere, constraints=_half_space), method),
        "integers": swept(dataclasses.replace(sphere, step=1), method),
        "a target, never reached": swept(sphere, method, target=-1),
        "AdaptivePSS": swept(sphere, AdaptivePSS(method.evaluations)),
        "one run": functools.partial(pss_run, key, sphere, method),
        "one run, Schwefel, n = 2, 20 iterations": functools.partial(
            jax.jit(pss_run), key, small, PSS(30, 20)
        ),
    }
    timings = race(dict(list(contenders.items())[:1]) if settings.quick else contenders, rounds)
    yield f"A sweep of {runs} runs × {method.evaluations:,} evaluations of the 30-variable sphere."
    rows = [
        [name, duration(t.cold), duration(t.warm), f"{t.warm / timings['plain'].warm:.2g}"]
        for name, t in timings.items()
    ]
    yield markdown(["case", "cold", "warm", "warm ÷ plain"], rows)
    yield _starting(settings)


def _half_space(x: jax.Array) -> jax.Array:
    return 1 - jnp.sum(x)


def _starting(settings: Settings) -> str:
    command = ["-m", "pss_experiments", "run", "schwefel", "--dim", "30", "--runs", "30"]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        contenders: dict[str, Callable[[], Any]] = {
            "import jax": lambda: python("-c", "import jax"),
            "import pss_jax": lambda: python("-c", "import pss_jax"),
            f"pss-jax {' '.join(command[2:])}": lambda: python(*command, env=environment),
            "minimize(rosen), n = 5": lambda: python("-c", _ROSEN.format("pss_jax", "minimize")),
            "the same with SciPy DE": lambda: python(
                "-c", _ROSEN.format("scipy.optimize", "differential_evolution")
            ),
        }
        timings = race(dict(list(contenders.items())[:1]) if settings.quick else contenders, 5)
    rows = [[name, duration(t.cold), duration(t.warm)] for name, t in timings.items()]
    return markdown(["a fresh process", "first", "later"], rows)


def host(settings: Settings) -> Iterator[str]:
    from scipy.optimize import differential_evolution

    iterations, box = 5 if settings.quick else 500, [(-5, 5)] * 10
    evaluations = 30 * (iterations + 1)

    objective = np.linalg.norm  # which SciPy can pickle, and workers can import without JAX

    def ours(method: Method, workers: int = 1) -> Callable[[], Any]:
        return lambda: minimize(objective, box, method=method, workers=workers, progress=False).nfev

    def scipys(updating: str, workers: int = 1) -> Callable[[], Any]:
        options = {"popsize": 3, "maxiter": iterations, "polish": False, "tol": 0, "atol": -1}
        solve = functools.partial(differential_evolution, updating=updating, workers=workers)
        return lambda: solve(objective, box, **options).nfev

    contenders = {
        "the objective alone": lambda: len([objective(x) for x in np.ones((evaluations, 10))]),
        "minimize, PSS": ours(PSS(30, iterations)),
        "minimize, AdaptivePSS": ours(AdaptivePSS(evaluations)),
        "SciPy DE": scipys("immediate"),
        "SciPy DE, deferred updating": scipys("deferred"),
    }
    if not settings.quick:
        contenders["minimize, PSS, workers=2"] = ours(PSS(30, iterations), workers=2)
        contenders["SciPy DE, workers=2"] = scipys("deferred", workers=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork")  # SciPy's forked workers never call JAX
        timings = race(contenders, 1 if settings.quick else 5)
    yield f"{evaluations:,} calls of NumPy's norm in 10 variables, at population 30."
    rows = [[name, duration(t.warm / t.output), duration(t.cold)] for name, t in timings.items()]
    yield markdown(["", "per evaluation, warm", "whole call, cold"], rows)


def cec(settings: Settings) -> Iterator[str]:
    minionpy = require("minionpy", "cec")
    numbers, batches = ([21], [30]) if settings.quick else (range(21, 31), [30, 900])
    rows = []
    for number in numbers:
        problem = pss_functions.get(f"cec2017_f{number}", 30)
        evaluate = jax.jit(jax.vmap(problem))  # as an argument it would be traced at every call
        theirs, row = minionpy.CEC2017Functions(number, 30), [f"F{number}"]
        for batch in batches:
            x = np.random.default_rng(0).uniform(-100, 100, (batch, 30))
            contenders: dict[str, Callable[[], Any]] = {
                "ours": functools.partial(evaluate, jax.device_put(x)),
                "theirs": functools.partial(theirs, x.tolist()),  # the form it takes fastest
            }
            ours, peer = (timing.warm / batch for timing in race(contenders, 51).values())
            row += [duration(ours), duration(peer), f"{peer / ours:.1f}×"]
        rows.append(row)
    yield "Time for each point of a batch, on CEC2017's compositions at n = 30."
    headings = [h for batch in batches for h in (f"ours, {batch} points", "minionpy", "speed-up")]
    yield markdown(["", *headings], rows)
