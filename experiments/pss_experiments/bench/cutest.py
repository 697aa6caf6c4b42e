"""From a given start, beside SciPy's local solvers, on CUTEst's problems of up to 50 variables."""

import collections
import contextlib
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pss_jax import minimize
from pss_jax.extend import require

from .._tables import markdown
from .black_boxes import Finished
from .timing import Settings

_MOST_VARIABLES, _MOST_OUTPUTS = 50, 500
_BUDGET = 500  # evaluations for each variable
_TOLERANCE = 1e-6  # of a constraint
PEERS = {"sums": "L-BFGS-B", "residuals": "least_squares", "constraints": "SLSQP"}


class Case(NamedTuple):
    name: str
    kind: str  # among `PEERS`
    parts: Callable[[Any], Any]  # gives the value or the residuals, g ≥ 0, and h = 0
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def set_aside(self) -> bool:
        return zlib.crc32(self.name.encode()) % 3 == 0

    @property
    def budget(self) -> int:
        return _BUDGET * len(self.x0)


class Counted:
    """A case's functions, which keep the least feasible value within the budget."""

    def __init__(self, case: Case):
        self.case, self.calls, self.least = case, 0, np.inf
        self._last: tuple[bytes, Any] = b"", None

    def __call__(self, x: np.ndarray) -> Any:
        if self.calls == self.case.budget:
            raise Finished
        self.calls += 1
        output, above, level = self._parts(x)
        with np.errstate(all="ignore"):
            value = float(output @ output if self.case.kind == "residuals" else output[0])
        inside = np.all((self.case.lower <= x) & (x <= self.case.upper))
        if inside and np.all(above >= -_TOLERANCE) and np.all(abs(level) <= _TOLERANCE):
            self.least = min(self.least, value)  # which NaN leaves as it is
        return output if self.case.kind == "residuals" else value

    def constraints(self) -> list[dict[str, Any]]:
        kinds = [(1, "ineq"), (2, "eq")]
        return [
            {"type": kind, "fun": lambda x, part=part: self._parts(x)[part]}
            for part, kind in kinds
            if self._parts(self.case.x0)[part].size
        ]

    def _parts(self, x: np.ndarray) -> Any:
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), [np.asarray(part) for part in self.case.parts(x)]
        return self._last[1]


def cutest(settings: Settings) -> Iterator[str]:
    tally: dict[tuple[str, bool], collections.Counter[str]] = collections.defaultdict(
        collections.Counter
    )
    lost = []
    for case in sorted(cases(), key=lambda case: len(case.x0))[: 3 if settings.quick else None]:
        theirs, solved = local(case)
        outcome = verdict(ours(case), theirs, case)
        tally[case.kind, case.set_aside].update([outcome, *["solved"] * solved])
        if solved and outcome == "lost":
            tally[case.kind, case.set_aside]["lost of those"] += 1
            lost.append(case.name)
    columns = "won", "level", "lost", "solved", "lost of those"
    rows = [
        [f"{PEERS[kind]}, {'set aside' if aside else 'tuned on'}", *(str(n[c]) for c in columns)]
        for (kind, aside), n in sorted(tally.items())
    ]
    yield markdown(["beside", *columns], rows)
    yield f"Solved by the local solver and lost: {', '.join(lost) or 'none'}."


def verdict(mine: float, theirs: float, case: Case) -> str:
    """Values are level within 1e-4 of their size, or near 0 within 1e-10 of the first value's."""
    output = np.asarray(case.parts(case.x0)[0])
    first = float(output @ output if case.kind == "residuals" else abs(output[0]))
    slack = 10 * _TOLERANCE if case.kind == "constraints" else 1e-10 * min(first, 100)
    if np.isclose(mine, theirs, rtol=1e-4, atol=slack):
        return "level"
    return "won" if mine < theirs else "lost"


def ours(case: Case, **options: Any) -> float:
    counted = Counted(case)
    options |= {"least_squares": case.kind == "residuals", "equality_tolerance": _TOLERANCE}
    options |= {"x0": case.x0, "max_evals": case.budget, "jit": False, "progress": False}
    minimize(counted, np.c_[case.lower, case.upper], constraints=counted.constraints(), **options)
    return counted.least


def local(case: Case) -> tuple[float, bool]:
    """Give the least value, and whether it has solved the case: it said so within the budget."""
    from scipy import optimize

    counted, bounds, solved = Counted(case), optimize.Bounds(case.lower, case.upper), False
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Finished, ValueError):
        if case.kind == "residuals":
            tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
            result = optimize.least_squares(
                counted, case.x0, bounds=bounds, max_nfev=10**6, **tight
            )
        else:
            options = {"bounds": bounds, "constraints": counted.constraints(), "tol": 1e-12}
            limits = {"maxiter": 10**6} | ({"maxfun": 10**6} if case.kind == "sums" else {})
            result = optimize.minimize(
                counted, case.x0, method=PEERS[case.kind], options=limits, **options
            )
        solved = bool(result.success and np.isfinite(counted.least))
    return counted.least, solved


def cases() -> Iterator[Case]:
    """Importing `sif2jax` takes minutes. Its systems of equations serve as residuals."""
    sif2jax = require("sif2jax", "cutest")
    groups = {
        "sums": (
            *sif2jax.unconstrained_minimisation_problems,
            *sif2jax.bounded_minimisation_problems,
        ),
        "residuals": sif2jax.nonlinear_equations_problems,
        "constraints": sif2jax.constrained_minimisation_problems,
    }
    for kind, problems in groups.items():
        for problem in {problem.name: problem for problem in problems}.values():
            if problem.num_variables() <= _MOST_VARIABLES:
                case = _case(problem, kind)
                sizes = [part.size for part in jax.eval_shape(case.parts, case.x0)]
                if sizes[0] and sum(sizes[1:]) <= _MOST_OUTPUTS:
                    yield case


def _case(problem: Any, kind: str) -> Case:
    x0, unravel = ravel_pytree(problem.y0)
    bounds = getattr(problem, "bounds", None) or (x0 - np.inf, x0 + np.inf)
    lower, upper = (np.asarray(ravel_pytree(bound)[0], float) for bound in bounds)

    def parts(x: jax.Array) -> Any:
        y = unravel(x)
        level, above = (None, None) if kind == "sums" else problem.constraint(y)
        found = (
            (level, None, None)
            if kind == "residuals"
            else (problem.objective(y, problem.args), above, level)
        )
        return [jnp.asarray(ravel_pytree(part)[0], float) for part in found]

    start = np.clip(np.asarray(x0, float), lower, upper)
    return Case(problem.name, kind, jax.jit(parts), start, lower, upper)
