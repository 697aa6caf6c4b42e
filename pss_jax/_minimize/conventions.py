"""Read SciPy's ways of giving bounds, constraints, seeds and callbacks."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._backend.checks import unknown, whole


class Constraint(NamedTuple):
    """`low ≤ function(x, *args) ≤ high`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    low: np.ndarray
    high: np.ndarray

    def violation(self, values: Any, xp: Any) -> Any:
        """Measure how far the function's `values` are outside, with NumPy or `jax.numpy`."""
        values = xp.ravel(xp.asarray(values))
        if values.dtype == bool:
            raise TypeError("a constraint must give numbers, not booleans")
        if self.low.size not in (1, values.size):
            raise ValueError(f"a constraint has {self.low.size} limits but {values.size} values")
        values = values.astype(float)
        # Comparing first avoids inf - inf. NaN is never inside, and stays NaN.
        inside = (self.low <= values) & (values <= self.high)
        nearest = xp.where(inside, 0, xp.clip(values, self.low, self.high))
        return xp.sum(abs(xp.where(inside, 0, values) - nearest))


def read_bounds(bounds: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        raise ValueError("bounds are required: give a finite (low, high) pair for each variable")
    if hasattr(bounds, "lb"):
        # Like SciPy, stretch scalar limits over x0.
        limits = np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(np.shape(x0)[-1:] or 1))
        return np.array(limits[0], float), np.array(limits[1], float)
    pairs = np.array(list(bounds), object)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError("bounds must be one (low, high) pair for each variable, or a Bounds")
    return pairs[:, 0].astype(float), pairs[:, 1].astype(float)


def read_constraints(constraints: Any, tolerance: float) -> list[Constraint]:
    if constraints is None:
        return []
    several = isinstance(constraints, list | tuple)
    return [_read_constraint(c, tolerance) for c in (constraints if several else [constraints])]


def _read_constraint(constraint: Any, tolerance: float) -> Constraint:
    args: tuple[Any, ...] = ()
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(unknown("constraint type", constraint.get("type"), ("eq", "ineq")))
        if not callable(function := constraint.get("fun")):
            raise ValueError("a constraint dict needs a function under 'fun'")
        args, low, high = tuple(constraint.get("args", ())), 0, 0 if kind == "eq" else np.inf
    elif hasattr(constraint, "lb"):
        low, high = constraint.lb, constraint.ub
        if hasattr(constraint, "A"):
            matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
            function, args = _times, (np.asarray(matrix, float),)
        else:
            function = getattr(constraint, "fun", _itself)
    else:
        raise TypeError(
            "a constraint must be a NonlinearConstraint, a LinearConstraint, a Bounds or a dict"
            f" such as {{'type': 'ineq', 'fun': g}} for g(x) ≥ 0, got {constraint!r}"
        )
    lb, ub = np.broadcast_arrays(np.ravel(low).astype(float), np.ravel(high).astype(float))
    if not np.all(lb <= ub):
        raise ValueError(f"a constraint's lb must not exceed its ub, got {lb} and {ub}")
    slack = np.where(lb == ub, tolerance, 0)
    return Constraint(function, args, lb - slack, ub + slack)


def _times(x: Any, matrix: np.ndarray) -> Any:
    return x @ matrix.T


def _itself(x: Any) -> Any:
    return x


def read_seed(seed: Any) -> Array:
    if isinstance(seed, jax.Array) and not (seed.ndim == 0 and seed.dtype in ("int32", "int64")):
        return seed
    if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = int.from_bytes((seed or np.random.default_rng()).bytes(7))
    seed = seed.item() if isinstance(seed, jax.Array) else seed
    return jax.random.key(whole("seed", seed, 0) % 2**63)


def read_callback(callback: Callable[..., Any]) -> Callable[[Any, float], bool]:
    """Return a function of the result so far and the share of work done: True asks to stop."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-ins have no signature
        parameters = {}  # type: ignore[assignment]
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def notify(result: Any, done: float) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                answer = callback(intermediate_result=result)
            elif "convergence" in parameters:
                answer = callback(result.x, convergence=done)
            else:
                answer = callback(result.x, done) if len(required) == 2 else callback(result.x)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_ | int | jax.Array) and bool(answer)

    return notify
