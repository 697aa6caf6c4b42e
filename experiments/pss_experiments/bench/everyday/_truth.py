"""Spell a problem, and find its optimum with a solver that is made for its kind."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from ..black_boxes import BlackBox, Vector


def problem(
    objective: Callable[[np.ndarray], Any],
    lower: Any,
    upper: Any,
    *,
    integer: Any = False,
    inequalities: Vector | None = None,
    equalities: Vector | None = None,
) -> BlackBox:
    """Make a problem whose optimum is not known."""
    low, high, whole = np.broadcast_arrays(lower, upper, integer)
    bounds = low.astype(float), high.astype(float)
    return BlackBox(objective, *bounds, np.nan, whole.astype(bool), inequalities, equalities)


def solved_at(box: BlackBox, x: np.ndarray) -> BlackBox:
    x = np.where(box.integer, np.rint(x), x).clip(box.lower, box.upper)
    return box._replace(optimum=float(box.objective(x)), solution=x)


def solved_by_slsqp(box: BlackBox, start: np.ndarray) -> BlackBox:
    """Solve a smooth convex problem, whose every local optimum is global."""
    width, scale = box.upper - box.lower, abs(box.objective(start))
    kinds = ("ineq", box.inequalities), ("eq", box.equalities)
    result = optimize.minimize(
        lambda u: box.objective(u * width) / scale,
        start / width,
        method="SLSQP",
        jac="3-point",
        bounds=optimize.Bounds(box.lower / width, box.upper / width),
        constraints=[{"type": kind, "fun": lambda u, f=f: -f(u * width)} for kind, f in kinds if f],
        options={"ftol": 1e-11, "maxiter": 1000},
    )
    return solved_at(box, _point(result) * width)


def solved_by_milp(box: BlackBox) -> BlackBox:
    """Solve a problem whose objective and constraints are all affine."""
    constraints = []
    for function, least in (box.inequalities, -np.inf), (box.equalities, 0):
        if function is not None:
            matrix, offset = _affine(function, len(box.lower))
            constraints.append(optimize.LinearConstraint(matrix, least - offset, -offset))
    result = optimize.milp(
        _affine(box.objective, len(box.lower))[0],
        integrality=box.integer,
        bounds=optimize.Bounds(box.lower, box.upper),
        constraints=constraints,
        options={"mip_rel_gap": 0},
    )
    return solved_at(box, _point(result))


def solved_by_slacks(
    box: BlackBox, matrix: np.ndarray, data: np.ndarray, slacks: np.ndarray
) -> BlackBox:
    """Find the least sum of s with |matrix @ x - data| ≤ slacks @ s, a linear programme."""
    size, count = matrix.shape[1], slacks.shape[1]
    result = optimize.linprog(
        np.r_[np.zeros(size), np.ones(count)],
        np.block([[matrix, -slacks], [-matrix, -slacks]]),
        np.r_[data, -data],
        bounds=[*zip(box.lower, box.upper, strict=True), *[(0, None)] * count],
    )
    return solved_at(box, _point(result)[:size])


def solved_by_enumeration(box: BlackBox) -> BlackBox:
    """Try every point. The problem's functions must take a stack of points."""
    counts = (box.upper - box.lower + 1).astype(int)
    points = box.lower + np.indices(tuple(counts)).reshape(len(counts), -1).T
    if box.inequalities is not None:
        points = points[np.all(box.inequalities(points) <= 0, axis=-1)]
    return solved_at(box, points[np.argmin(box.objective(points))])


def _affine(function: Callable[[np.ndarray], Any], size: int) -> tuple[np.ndarray, np.ndarray]:
    offset = function(np.zeros(size))
    return np.array([function(unit) - offset for unit in np.eye(size)]).T, offset


def _point(result: Any) -> np.ndarray:
    if not result.success:
        raise RuntimeError(f"the reference solver failed: {result.message}")
    return result.x
