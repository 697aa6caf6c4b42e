"""Read SciPy's ways of giving bounds, constraints, seeds and callbacks."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.checks import unknown, whole
from .._methods.method import Method
from .._problem.problem import Problem
from .._problem.ranges import Range, Ranges
from .loop import Search
from .problem import slopes_of
from .report import so_far
from .slopes import Slopes

# Arguments of `scipy.optimize.differential_evolution` that `minimize` lacks.
_INSTEAD = {
    "maxiter": "give the budget as max_evals",
    "popsize": "give method=AdaptivePSS(batch=...), the candidates in a generation",
    "atol": "use tol, or target",
    "disp": "use progress",
    "init": "give starting points as x0",
    "func": "it is called fun",
    "polish": "AdaptivePSS always refines what it finds, so leave it out",
    "updating": "a generation is always evaluated whole, so leave it out",
}
_INSTEAD |= dict.fromkeys(
    ("strategy", "mutation", "recombination"), "the default method tunes itself, so leave it out"
)


def refuse_others(others: dict[str, Any], known: Iterable[str]) -> None:
    for name in others:
        if name in _INSTEAD:
            raise TypeError(f"minimize has no argument {name!r}: {_INSTEAD[name]}")
        raise TypeError(unknown("argument", name, known))


def read_vectorized(vectorized: Any, problem: Problem, is_users: bool) -> str | None:
    batch = vectorized if isinstance(vectorized, str) else "rows" if vectorized else None
    if batch not in (None, "rows", "columns"):
        raise ValueError(f'vectorized must be True, "rows" or "columns", got {vectorized!r}')
    if batch and is_users:
        raise ValueError("a Problem has its own objective of one point, so leave out vectorized")
    if batch == "columns" and isinstance(problem.lower, dict):
        raise ValueError("with named variables pass vectorized=True, for a dict of arrays")
    return batch


def read_jac(jac: Any, problem: Problem, method: Method, batch: str | None) -> Slopes | None:
    """As in SciPy, the name of a difference scheme offers no derivatives."""
    if not (jac is None or callable(jac) or jac in (True, False, "2-point", "3-point", "cs")):
        raise ValueError(f"jac must be a function, or True if fun gives its gradient, got {jac!r}")
    jac = None if isinstance(jac, str) else jac or None
    if jac and (problem.gradient or problem.stochastic):
        raise ValueError("a Problem has its own derivatives, with gradient=True; leave out jac")
    if jac is True and batch:
        raise ValueError("with vectorized, give jac as a function of one point")
    if jac and not method._reads_evaluations:
        warnings.warn(f"{type(method).__name__} does not use jac", RuntimeWarning, stacklevel=3)
    is_used = method._reads_evaluations and (jac or problem.gradient)
    return slopes_of(problem, jac) if is_used or jac is True else None


def read_bounds(bounds: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        raise ValueError("bounds are required: give a (low, high) pair for each variable")
    if hasattr(bounds, "lb"):
        # Like SciPy, stretch scalar limits over x0.
        limits = np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(np.shape(x0)[-1:] or 1))
        return np.array(limits[0], float), np.array(limits[1], float)
    # Iterating over a DataFrame would give the names of its columns.
    pairs = np.asarray(bounds) if getattr(bounds, "ndim", 0) == 2 else np.array([*bounds], object)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError("bounds must be one (low, high) pair for each variable, or a Bounds")
    table = np.where(np.equal(pairs, None), [-np.inf, np.inf], pairs).astype(float)  # type: ignore[call-overload]
    return table[:, 0], table[:, 1]


def read_constraints(constraints: Any) -> Ranges | None:
    if constraints is None:
        return None
    several = isinstance(constraints, list | tuple)
    return Ranges(map(_read_constraint, constraints if several else [constraints])) or None


def _read_constraint(constraint: Any) -> Range:
    args: tuple[Any, ...] = ()
    jac = (
        constraint.get("jac") if isinstance(constraint, dict) else getattr(constraint, "jac", None)
    )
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
            function, jac, args = _times, _matrix, (np.asarray(matrix, float),)
        else:
            function = getattr(constraint, "fun", _itself)
    else:
        raise TypeError(
            "a constraint must be a NonlinearConstraint, a LinearConstraint, a Bounds or a dict"
            f" such as {{'type': 'ineq', 'fun': g}} for g(x) ≥ 0, got {constraint!r}"
        )
    keep = np.ravel(getattr(constraint, "keep_feasible", False)).astype(bool)
    limits = np.ravel(low).astype(float), np.ravel(high).astype(float)
    try:
        lb, ub, keep = np.broadcast_arrays(*limits, keep)
    except ValueError:
        raise ValueError("a constraint's lb, ub and keep_feasible must be equally long") from None
    if not np.all(lb <= ub):
        raise ValueError(f"a constraint's lb must not exceed its ub, got {lb} and {ub}")
    takes_vector = function in (_times, _itself)
    return Range(function, args, lb, ub, keep, takes_vector, jac if callable(jac) else None)


def _times(x: Any, matrix: np.ndarray) -> Any:
    return x @ matrix.T


def _matrix(x: Any, matrix: np.ndarray) -> Any:
    return matrix


def _itself(x: Any) -> Any:
    return x


def read_seed(seed: Any) -> Array:
    if isinstance(seed, jax.Array) and not (seed.ndim == 0 and seed.dtype in ("int32", "int64")):
        return jax.device_get(seed)  # or the search would follow it to its device
    if isinstance(seed, np.random.SeedSequence | np.random.BitGenerator):
        seed = np.random.default_rng(seed)
    if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = int.from_bytes((seed or np.random.default_rng()).bytes(7))
    seed = seed.item() if isinstance(seed, jax.Array) else seed
    return jax.random.key(whole("seed", seed, 0) % 2**63)


def read_callback(callback: Callable[..., Any]) -> Callable[[Search], bool]:
    """Return a function that shows it a search, and says whether it has asked to stop."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-ins have no signature
        parameters = {}  # type: ignore[assignment]
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def notify(search: Search) -> bool:
        result, done = so_far(search), search.spent / search.job.method.evaluations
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
