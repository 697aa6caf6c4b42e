"""The peers on COCO and CEC2006. Each starts again until the counter stops it."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from .black_boxes import EQUALITY_TOLERANCE, BlackBox, Counter, Family, Finished

_BAND = EQUALITY_TOLERANCE * (1 - 1e-6)  # the best known values use the whole tolerance
_QUIET = {"verbose": -9, "verb_log": 0, "verb_disp": 0, "signals_filename": ""}


def _as_inequalities(box: BlackBox, x: np.ndarray) -> np.ndarray:
    """Give all the constraints, each equality as two inequalities."""
    parts = [] if box.inequalities is None else [box.inequalities(x)]
    if box.equalities is not None:
        residuals = box.equalities(x)
        parts += [residuals - _BAND, -residuals - _BAND]
    return np.concatenate(parts)


def _is_constrained(box: BlackBox) -> bool:
    return box.inequalities is not None or box.equalities is not None


def _placed(box: BlackBox, u: np.ndarray) -> np.ndarray:
    return box.lower + np.clip(u, 0, 1) * (box.upper - box.lower)


def _local(method: str, options: dict[str, Any], counter: Counter, seed: int) -> None:
    """Start from random points of the box, scaled to the unit cube."""
    box, rng = counter.box, np.random.default_rng(seed)
    slack = {"type": "ineq", "fun": lambda u: -_as_inequalities(box, _placed(box, u))}
    while True:
        start = rng.uniform(size=len(box.lower))
        # SLSQP gives up at once on a steep objective, so every other start is scaled down.
        scale = max(abs(counter(_placed(box, start))), 1) if rng.uniform() < 0.5 else 1
        optimize.minimize(
            lambda u, scale=scale: counter(_placed(box, u)) / scale,
            start,
            method=method,
            bounds=[(0, 1)] * len(start),
            constraints=[slack] if _is_constrained(box) else [],
            options=options,
        )


def _scipy_de(counter: Counter, seed: int) -> None:
    box, rng = counter.box, np.random.default_rng(seed)
    limit = optimize.NonlinearConstraint(functools.partial(_as_inequalities, box), -np.inf, 0)
    # It evaluates the objective at feasible points alone, so it might never spend the budget.
    members = 15 if counter.budget > 1000 else 3
    generations = counter.budget // (members * len(box.lower))
    while generations > 0:
        generations -= (
            1
            + optimize.differential_evolution(
                counter,
                optimize.Bounds(box.lower, box.upper),
                constraints=[limit] if _is_constrained(box) else [],
                integrality=box.integer,
                popsize=members,
                maxiter=generations,
                tol=0,
                atol=1e-10,
                polish=False,
                rng=rng,
            ).nit
        )


def _pycma(surrogate: bool, counter: Counter, seed: int) -> None:
    """Restart with a doubled population, through the entry point that suits the problem."""
    import cma

    box, rng = counter.box, np.random.default_rng(seed)
    size, width = len(box.lower), box.upper - box.lower
    for restart in itertools.count():
        options = _QUIET | {
            "bounds": [box.lower - box.integer * 0.49, box.upper + box.integer * 0.49],
            "CMA_stds": width,
            "integer_variables": np.flatnonzero(box.integer).tolist(),
            "popsize": int(4 + 3 * np.log(size)) * 2 ** min(restart, 6),
            "seed": int(rng.integers(1, 2**31)),
        }
        start = _placed(box, rng.uniform(0.1, 0.9, size))
        if _is_constrained(box):
            limits = functools.partial(_as_inequalities, box)
            cma.fmin_con2(counter, start, 0.2, lambda x, g=limits: list(g(x)), options=options)
        else:
            (cma.fmin_lq_surr2 if surrogate else cma.fmin2)(counter, start, 0.2, options)


def _minion(algorithm: str, counter: Counter, seed: int) -> None:
    import minionpy

    def evaluate(rows: Any) -> list[float]:
        try:
            return [counter(np.array(x)) for x in rows]
        except Finished:  # which must not cross the library's C++
            return [np.inf] * len(rows)

    bounds = list(zip(counter.box.lower, counter.box.upper, strict=True))
    minionpy.Minimizer(
        evaluate, bounds, algo=algorithm, maxevals=counter.budget, seed=seed
    ).optimize()


PEERS: dict[str, Callable[[Counter, int], None]] = {
    "SLSQP": functools.partial(_local, "SLSQP", {"ftol": 1e-15, "maxiter": 300}),
    "COBYQA": functools.partial(
        _local, "COBYQA", {"initial_tr_radius": 0.2, "final_tr_radius": 1e-9}
    ),
    "SciPy DE": _scipy_de,
    "pycma": functools.partial(_pycma, False),
    "lq-CMA-ES": functools.partial(_pycma, True),
    "BIPOP-aCMA-ES": functools.partial(_minion, "BIPOP_aCMAES"),
    "ARRDE": functools.partial(_minion, "ARRDE"),
}


def peers_of(family: Family) -> tuple[str, ...]:
    """Name the peers that are made for a family's kind of problem and its budget."""
    if family.suite == "bbob-mixint":
        return "pycma", "SciPy DE"
    if family.suite != "bbob":
        return "pycma", "SLSQP", "SciPy DE"
    if family.budget <= 1000:
        return "lq-CMA-ES", "SLSQP", "COBYQA", "SciPy DE"
    if family.budget <= 10_000:
        return "lq-CMA-ES", "BIPOP-aCMA-ES", "SLSQP", "ARRDE"
    return "BIPOP-aCMA-ES", "ARRDE"
