"""The peers on COCO and CEC2006. Most start again until the counter stops them."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from pss_jax.extend import require

from .black_boxes import EQUALITY_TOLERANCE, WIDE_BATCH, BlackBox, Counter, Family, Finished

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


def _nlopt_cobyla(counter: Counter, seed: int) -> None:
    import nlopt

    box, rng, size = counter.box, np.random.default_rng(seed), len(counter.box.lower)

    def limits(result: np.ndarray, u: np.ndarray, gradient: np.ndarray) -> None:
        result[:] = _as_inequalities(box, _placed(box, u))

    while not counter.finished:
        solver = nlopt.opt(nlopt.LN_COBYLA, size)
        solver.set_min_objective(lambda u, gradient: counter(_placed(box, u)))
        solver.add_inequality_mconstraint(limits, np.zeros(len(_as_inequalities(box, box.upper))))
        solver.set_lower_bounds(0)
        solver.set_upper_bounds(1)
        solver.set_xtol_abs(1e-12)
        nlopt.srand(seed)
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(rng.uniform(size=size))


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


def _pycma(surrogate: bool, changes: dict[str, Any], counter: Counter, seed: int) -> None:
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
            **changes,
        }
        start = _placed(box, rng.uniform(0.1, 0.9, size))
        if _is_constrained(box):
            limits = functools.partial(_as_inequalities, box)
            cma.fmin_con2(counter, start, 0.2, lambda x, g=limits: list(g(x)), options=options)
        else:
            (cma.fmin_lq_surr2 if surrogate else cma.fmin2)(counter, start, 0.2, options)


def _last_mean(counter: Counter, seed: int) -> None:
    """Run CMA-ES to the end of the budget. Its mean averages the noise of a large population."""
    import cma

    box, population = counter.box, 80
    start = _placed(box, np.random.default_rng(seed).uniform(0.1, 0.9, len(box.lower)))
    options = {"bounds": [box.lower, box.upper], "CMA_stds": box.upper - box.lower}
    search = cma.CMAEvolutionStrategy(
        start, 0.2, _QUIET | options | {"popsize": population, "seed": seed}
    )
    for _ in range(counter.budget // population):
        points = search.ask()
        search.tell(points, [counter(x) for x in points])
    counter.hand_back(search.result.xfavorite)


def _pybads(counter: Counter, seed: int) -> None:
    box = counter.box
    plausible = _placed(box, np.array([[0.1], [0.9]]))
    options = {
        "uncertainty_handling": True,
        "max_fun_evals": counter.budget,
        "random_seed": seed,
        "display": "off",
    }
    start = np.random.default_rng(seed).uniform(*plausible)
    search = require("pybads", "quality").BADS(
        counter, start, box.lower, box.upper, *plausible, options=options
    )
    counter.hand_back(search.optimize()["x"])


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
    "L-BFGS-B": functools.partial(_local, "L-BFGS-B", {"ftol": 0, "gtol": 0, "maxfun": np.inf}),
    "COBYLA": _nlopt_cobyla,
    "SciPy DE": _scipy_de,
    "pycma": functools.partial(_pycma, False, {}),
    "lq-CMA-ES": functools.partial(_pycma, True, {}),
    "CMA-ES": functools.partial(_pycma, False, {"popsize": WIDE_BATCH}),
    "Sep-CMA-ES": functools.partial(_pycma, False, {"CMA_diagonal": True}),
    "CMA-ES mean": _last_mean,
    "PyBADS": _pybads,
    "BIPOP-aCMA-ES": functools.partial(_minion, "BIPOP_aCMAES"),
    "ARRDE": functools.partial(_minion, "ARRDE"),
}


def peers_of(family: Family) -> tuple[str, ...]:
    """Name the peers that are made for a family's kind of problem and its budget."""
    if family.values == "rounded":
        return ("lq-CMA-ES",) if family.suite == "bbob" else ("COBYLA",)
    if family.values == "noisy":
        return ("PyBADS",) if family.budget <= 1000 else ("CMA-ES mean",)
    if family.batch is not None:
        return ("CMA-ES",)
    if family.suite == "bbob-largescale":
        return "Sep-CMA-ES", "L-BFGS-B"
    if family.suite == "bbob-mixint":
        return "pycma", "SciPy DE"
    if family.suite != "bbob":
        return "pycma", "SLSQP", "SciPy DE"
    if family.budget <= 1000:
        return "lq-CMA-ES", "SLSQP", "COBYQA", "SciPy DE"
    if family.budget <= 10_000:
        return "lq-CMA-ES", "BIPOP-aCMA-ES", "SLSQP", "ARRDE"
    return "BIPOP-aCMA-ES", "ARRDE"
