"""ARRDE and BiteOpt, which know only a box, on problems with integers and constraints."""

import math
from collections.abc import Callable

import numpy as np

from ..black_boxes import BlackBox, Counter

# No one penalty suits every problem, so a peer tries each. The last puts feasibility first.
PENALTIES = 3, 1000, 10**9
_FAILED = 1e300
_Merit = Callable[[list[float]], float]


def least_value(peer: str, box: BlackBox, budget: int, penalty: float, seed: int) -> float:
    counter = Counter(box, budget)
    PEERS[peer](_on_unit_cube(counter, penalty, seed), len(box.lower), budget, seed)
    return counter.least


def _on_unit_cube(counter: Counter, penalty: float, seed: int) -> _Merit:
    """Fold the constraints into the value, each in proportion to its spread over the box."""
    box, rng = counter.box, np.random.default_rng(seed)
    if box.equalities is not None:
        raise ValueError("a penalty is no fair way to meet an equality")
    margin = 0.499 * box.integer  # so that the first and last integers get a whole cell
    # The seed mirrors and shuffles the axes, since BiteOpt takes no seed of its own.
    start, end = rng.permuted([box.lower - margin, box.upper + margin], axis=0)
    order, limits = rng.permutation(len(start)), box.inequalities

    def placed(u: np.ndarray) -> np.ndarray:
        x = start + (end - start) * u[order]
        return np.where(box.integer, np.rint(x), x)

    if limits is not None:
        sample = [placed(u) for u in rng.uniform(size=(100, len(start)))]  # free of charge
        spread = np.std([box.objective(x) for x in sample])
        weights = penalty * spread / np.std([limits(x) for x in sample], axis=0)

    def merit(u: list[float]) -> float:
        if counter.finished:  # an exception must not cross a library's C++
            return _FAILED
        x = placed(np.array(u))
        value = counter(x)
        if limits is not None:
            value += float(weights @ np.maximum(limits(x), 0))
        return _FAILED if math.isnan(value) else value

    return merit


def _arrde(merit: _Merit, size: int, budget: int, seed: int) -> None:
    import minionpy

    def merits(rows: list[list[float]]) -> list[float]:
        return [merit(u) for u in rows]

    minionpy.Minimizer(merits, [(0, 1)] * size, algo="ARRDE", maxevals=budget, seed=seed).optimize()


def _biteopt(merit: _Merit, size: int, budget: int, seed: int) -> None:
    import biteopt

    depth, attempts = 1, 1
    biteopt.minimize(merit, [0.0] * size, [1.0] * size, budget, depth, attempts)


PEERS = {"ARRDE": _arrde, "BiteOpt": _biteopt}
