"""How good AdaptivePSS's answers are on CEC2017, CEC2022 and the engineering problems."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pss_functions
import pss_jax
from pss_jax import PSS, AdaptivePSS, Problem, Result, sweep
from pss_jax.extend import Method, require

from .._tables import figure, markdown
from ..stats import mean_ranks
from .cec_peers import PEERS
from .suite import Suite
from .timing import Settings

_TUNED_ON = (1, 4, 5, 6, 10, 11, 12, 13, 15, 17, 18, 20, 21, 24, 26, 28, 30)
_VARIANTS = "PSS", "LocalBestPSS", "LevyPSS", "SpiralPSS", "StagedPSS", "AdaptivePSS"
_STANDARD = "sphere", "rosenbrock", "rastrigin", "schwefel"
_ENGINEERING = "cantilever_beam", "three_bar_truss", "gear_train", "concrete_beam"


def cec2017(settings: Settings) -> Iterator[str]:
    yield from map(functools.partial(_table, keep=settings.keep), _suites(settings))
    if not settings.quick:
        yield from (_variants(), _engineering(), _by_place())


def cec2022(settings: Settings) -> Iterator[str]:
    sizes = ((1,), 300, 2) if settings.quick else (tuple(range(1, 13)), 20_000, 15)
    yield _table(Suite(10, *sizes, year=2022), settings.keep)


def _table(suite: Suite, keep: Path | None) -> str:
    require("minionpy", "cec")
    ours = [suite.ours(method) for method in (AdaptivePSS(), PSS())]
    medians = np.column_stack([*ours, suite.peers(keep)])
    rows = [[f"F{k}", *_marked(row)] for k, row in zip(suite.numbers, medians, strict=True)]
    rows.append(["mean rank", *map("{:.2f}".format, mean_ranks(medians))])
    if suite.year == 2017:
        held_out = medians[~np.isin(suite.numbers, _TUNED_ON)]
        rows.append(["not tuned on", *map("{:.2f}".format, mean_ranks(held_out))])
    table = markdown([f"n = {suite.dim}", "AdaptivePSS", "PSS", *PEERS], rows)
    return f"Median error of {suite.runs} runs of {suite.budget:,} evaluations.\n\n{table}"


def _suites(settings: Settings) -> list[Suite]:
    return [Suite(10, (3,), 300, 2)] if settings.quick else [Suite(10), Suite(30)]


def _marked(errors: np.ndarray) -> list[str]:
    return [f"**{figure(e, 4)}**" if e == errors.min() else figure(e, 4) for e in errors]


def _thirty_runs(problem: Problem, method: Method) -> Result:
    return jax.device_get(sweep(jax.random.key(0), problem, method.with_budget(30_030), runs=30))


def _median_error(name: str, method: Method) -> str:
    options: dict[str, Any] = {"dim": 30, "shifted": name != "schwefel"}
    values = _thirty_runs(pss_functions.get(name, **options), method).fun
    return figure(np.median(values) - pss_functions.optimum(name, **options).value, 2)


def _variants() -> str:
    rows = [[v, *(_median_error(n, getattr(pss_jax, v)()) for n in _STANDARD)] for v in _VARIANTS]
    return markdown(["median error, n = 30", *_STANDARD], rows)


def _engineering() -> str:
    rows = []
    for name in _ENGINEERING:
        optimum, row = pss_functions.optimum(name).value, [name]
        for method in AdaptivePSS(), PSS(alpha=0.85 if name == "concrete_beam" else 0.95):
            runs = _thirty_runs(pss_functions.get(name), method)
            values = np.where(runs.success, runs.fun, np.inf)
            solved = "–" if optimum is None else f"{np.mean(values < optimum * (1 + 1e-6)):.0%}"
            row += [figure(np.median(values), 8), solved]
        rows.append(row)
    return markdown(["", "AdaptivePSS, median", "within 1e-6", "PSS, median", "within 1e-6"], rows)


def _by_place() -> str:
    """Move the box, so that the optimum lies ever further from its centre."""
    rotated, rows = pss_functions.get("cec2017_f5", 30), []
    optimum, sides = pss_functions.optimum("cec2017_f5", 30).x, np.resize([-1, 1], 30)
    for share in 0, 0.5, 0.8, 0.95, 1:
        centre = optimum - 100 * share * sides
        problem = Problem(rotated.objective, centre - 100, centre + 100, args=rotated.args)
        rows.append(
            [f"{share:.0%}", figure(np.median(_thirty_runs(problem, AdaptivePSS()).fun), 3)]
        )
    return markdown(["from the box's centre to a corner", "median error on F5, n = 30"], rows)
