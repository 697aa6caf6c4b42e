"""The paper's 30-run experiment, beside other libraries."""

import importlib.util
import json
import os
import statistics
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from pss_jax import PSS, Problem
from pss_jax.extend import replacing, with_fast_math

from .._environment import describe
from .._tables import figure, markdown
from .cec_peers import scipy_de
from .plain import objectives
from .speed_peers import EVOSAX, evosax_run, mealpy_run
from .timing import Settings, Timing, duration, race
from .typed import ours, over_keys, speed_up, typed_problem

_SCIPY, _MEALPY = "SciPy DE, vectorised *", "mealpy PSS *"


def speed(settings: Settings) -> Iterator[str]:
    runs, dim, method = (2, 5, PSS(30, 5)) if settings.quick else (30, 30, PSS(30, 1000))
    names = ["sphere"] if settings.quick else ["sphere", "schwefel", "rastrigin"]
    yield (
        f"{runs} runs × population {method.population} × {method.iterations} iterations × {dim}"
        " variables. The speed-up is the geometric mean of the warm ratios.\n"
        "* One run is timed, and scaled as if the runs were spread evenly over the cores."
    )
    columns = [_race_on(name, dim, method, runs, settings) for name in names]
    rows = []
    for contender in columns[0]:
        timings = [column[contender] for column in columns]
        rows.append(
            [
                contender,
                *(duration(timing.warm) for timing in timings),
                f"{speed_up(columns, contender):.3g}×",
                duration(statistics.mean(timing.cold for timing in timings)),
                " / ".join(figure(float(np.median(timing.output)), 2) for timing in timings),
            ]
        )
    yield markdown(["", *names, "speed-up", "cold", "median best values"], rows)
    if settings.summary is not None:
        speed_ups = {name: float(f"{speed_up(columns, name):.3g}") for name in columns[0]}
        summary = {"version": 1, "environment": describe(), "speed_up": speed_ups}
        with replacing(settings.summary) as file:
            file.write(f"{json.dumps(summary, indent=1)}\n".encode())
    if not importlib.util.find_spec("evosax"):
        yield "Skipped: evosax, which comes with the 'bench' extra."
    if settings.mealpy_python is None:
        yield "Skipped: mealpy. Give --mealpy-python the Python of an environment that has it."


def _race_on(name: str, dim: int, method: PSS, runs: int, settings: Settings) -> dict[str, Timing]:
    problem = typed_problem(name, dim)
    lower, upper = problem.lower, problem.upper
    contenders = ours(problem, method, runs)
    if importlib.util.find_spec("evosax"):
        fast = Problem(with_fast_math(objectives(jnp)[name]), lower, upper)
        contenders |= {k: over_keys(evosax_run(v, fast, method), runs) for k, v in EVOSAX.items()}
    box, columnwise = np.column_stack([lower, upper]), objectives(np)[name]
    contenders[_SCIPY] = lambda: (
        scipy_de(lambda x: columnwise(x.T), box, method.evaluations, 0, method.population).fun
    )
    timings = race(contenders, 1 if settings.quick else 9)

    share = runs / min(runs, os.cpu_count() or 1)
    cold, warm, best = timings[_SCIPY]
    timings[_SCIPY] = Timing(cold + warm * (share - 1), warm * share, best)
    if settings.mealpy_python is not None:
        seconds, best = mealpy_run(settings.mealpy_python, name, problem, method)
        timings[_MEALPY] = Timing(seconds * share, seconds * share, best)
    return timings
