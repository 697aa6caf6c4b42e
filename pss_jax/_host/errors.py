"""The errors of a fit by real calls, which come out of its budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.compile import QUICK_TO_COMPILE, call
from .._backend.hardware import in_float64_on_cpu
from .._drivers.covariance import Constraints, Estimate, Linearised, Variables, estimate
from .._problem.evaluations import Evaluations
from .._problem.weighing import Weighing
from .differences import FEWEST_STEPS, MOST_STEPS, Neighbourhood

_USUAL_SHARE = 8  # the steps take one part in so many of a budget, or at least their fewest calls
_FEWEST_ROWS = 1024


class Plan(NamedTuple):
    """How to measure the errors."""

    size: int  # variables
    steps: int
    weighing: Weighing | None  # None for a likelihood
    absolute_sigma: bool

    @classmethod
    def within(cls, budget: int, size: int, weighing: Weighing | None, absolute: bool) -> "Plan":
        steps = np.clip(budget // (_USUAL_SHARE * 2 * size), FEWEST_STEPS, MOST_STEPS)
        return cls(size, int(steps), weighing, absolute)

    @property
    def calls(self) -> int:
        """The most that it takes."""
        for_hessian = self.size * (self.size + 1) if self.weighing is None else 0
        return 1 + 2 * self.steps * self.size + for_hessian


class Measured(NamedTuple):
    estimate: Estimate
    residuals: np.ndarray
    jacobian: np.ndarray


def measured(
    plan: Plan,
    evaluate: Callable[[np.ndarray], list[Evaluations]],
    x: np.ndarray,
    variables: Variables,
) -> Measured | None:
    """Give None if the evaluation at `x` now fails."""
    (centre,) = evaluate(x[None])
    if not np.isfinite(centre.value):
        return None

    def parts(found: Evaluations) -> list[Any]:
        own = [found.value] if plan.weighing is None else found.plain_residuals
        return [own] if centre.inequalities is None else [own, found.inequalities, found.equalities]

    def row(found: Evaluations) -> np.ndarray:
        pairs = zip(parts(found), parts(centre), strict=True)
        return np.hstack([np.full(len(like), np.nan) if a is None else a for a, like in pairs])

    own, *bounded = parts(centre)
    around = Neighbourhood(
        lambda rows: np.array([row(found) for found in evaluate(rows)]),
        x,
        row(centre),
        len(own),
        variables,
    )
    slopes = around.derivatives(plan.steps, order=2 if plan.weighing is None else 1)
    constraints = None
    if bounded:
        constraints = Constraints(np.hstack(bounded), slopes.constraints, len(bounded[0]))
    shared = x, variables, constraints
    with in_float64_on_cpu():
        if plan.weighing is None:
            curvature = *around.quadratic(slopes.steps), np.clip(slopes.errors / 10, 1e-10, 1e-3)
            found = call(_of_likelihood, curvature, *shared, tuning=QUICK_TO_COMPILE)
        else:
            _, loss, f_scale = plan.weighing
            tables = slopes.objective, own, plan.weighing.counted(len(own), np)
            linear = *map(padded, tables), f_scale, np.clip(10 * slopes.errors, 1e-13, 1e-3)
            static: Any = {
                "loss": loss,
                "absolute": plan.absolute_sigma,
                "tuning": QUICK_TO_COMPILE,
            }
            found = call(_of_residuals, linear, *shared, **static)
    return Measured(jax.tree.map(np.array, found), own, slopes.objective)


def padded(table: np.ndarray) -> np.ndarray:
    """Add rows of zeros up to a round number, so that data of other lengths share a program."""
    rows = max(_FEWEST_ROWS, 1 << (len(table) - 1).bit_length())
    longer = np.zeros((rows, *table.shape[1:]), table.dtype)
    longer[: len(table)] = table
    return longer


def _of_residuals(
    linear: Any, x: Any, variables: Variables, constraints: Any, loss: str, absolute: bool
) -> Estimate:
    jacobian, residuals, where, f_scale, precision = linear
    weighing = Weighing(where, loss, f_scale)
    fit = Linearised.of_residuals(x, jacobian, residuals, precision, weighing, absolute)
    return estimate(fit, variables, constraints)


def _of_likelihood(curvature: Any, x: Any, variables: Variables, constraints: Any) -> Estimate:
    hessian, gradient, precision = curvature
    fit = Linearised.of_likelihood(x, hessian, gradient, precision, variables.fitted)
    return estimate(fit, variables, constraints)
