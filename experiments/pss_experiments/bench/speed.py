"""The headline: the paper's 30-run experiment, beside plain JAX and other libraries."""

import importlib.util
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pss_functions
from pss_jax import PSS, Problem, pss_run, sweep
from pss_jax._drivers.sweep import cores

from .._tables import figure, markdown
from .cec_peers import scipy_de
from .plain import objectives, plain_pss
from .speed_peers import EVOSAX, evosax_run, mealpy_run
from .timing import Settings, Timing, duration, race

_YARDSTICK = "plain JAX"
_SCIPY, _MEALPY = "SciPy DE, vectorised *", "mealpy PSS *"


def speed(settings: Settings) -> Iterator[str]:
    runs, dim, method = (2, 5, PSS(30, 5)) if settings.quick else (30, 30, PSS(30, 1000))
    names = ["sphere"] if settings.quick else list(objectives(np))
    yield (
        f"{runs} runs × population {method.population} × {method.iterations} iterations × {dim}"
        " variables. The speed-up is the geometric mean of the warm ratios.\n"
        f"* One run is timed, and scaled as if the runs were spread evenly over {cores()} cores."
    )
    columns = [_race_on(name, dim, method, runs, settings) for name in names]
    rows = []
    for contender in columns[0]:
        timings = [column[contender] for column in columns]
        ratios = [column[_YARDSTICK].warm / column[contender].warm for column in columns]
        rows.append(
            [
                contender,
                *(duration(timing.warm) for timing in timings),
                f"{statistics.geometric_mean(ratios):.3g}×",
                duration(statistics.mean(timing.cold for timing in timings)),
                " / ".join(figure(float(np.median(timing.output)), 2) for timing in timings),
            ]
        )
    yield markdown(["", *names, "speed-up", "cold", "median best values"], rows)
    if not importlib.util.find_spec("evosax"):
        yield "Skipped: evosax, which comes with the 'bench' extra."
    if settings.mealpy_python is None:
        yield "Skipped: mealpy. Give --mealpy-python the Python of an environment that has it."


def _race_on(name: str, dim: int, method: PSS, runs: int, settings: Settings) -> dict[str, Timing]:
    problem, key = pss_functions.get(name, dim), jax.random.key(0)
    lower, upper, keys = problem.lower, problem.upper, jax.random.split(key, runs)
    own = Problem(objectives(jnp)[name], lower, upper)

    def compiled(run: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        program = jax.jit(jax.vmap(run, (0, *[None] * len(arguments))))
        return lambda: program(keys, *arguments)

    contenders = {
        _YARDSTICK: compiled(lambda k, a, b: plain_pss(k, own, a, b, method), lower, upper),
        "sweep": lambda: sweep(key, problem, method, runs=runs).fun,
        "sweep, objective with jnp.sin": lambda: sweep(key, own, method, runs=runs).fun,
        "jit(vmap(pss_run))": compiled(lambda k, p, m: pss_run(k, p, m).fun, problem, method),
    }
    if importlib.util.find_spec("evosax"):
        contenders |= {k: compiled(evosax_run(v, problem, method)) for k, v in EVOSAX.items()}
    box, columnwise = np.column_stack([lower, upper]), objectives(np)[name]
    contenders[_SCIPY] = lambda: (
        scipy_de(lambda x: columnwise(x.T), box, method.evaluations, 0, method.population).fun
    )
    timings = race(contenders, 1 if settings.quick else 9)

    share = runs / min(runs, cores())
    cold, warm, best = timings[_SCIPY]
    timings[_SCIPY] = Timing(cold + warm * (share - 1), warm * share, best)
    if settings.mealpy_python is not None:
        seconds, best = mealpy_run(settings.mealpy_python, name, problem, method)
        timings[_MEALPY] = Timing(seconds * share, seconds * share, best)
    return timings
