"""A fit's errors, from evaluations that come out of its budget."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.compile import QUICK_TO_COMPILE, call
from .._drivers.covariance import Constraints, Estimate, Linearised, Variables, estimate
from .._methods.method import Method
from .._problem.evaluations import Evaluations
from .._problem.weighing import Weighing
from . import steps
from .differences import FEWEST_STEPS, MOST_STEPS, Neighbourhood
from .evaluator import OutOfTime
from .log import best_of
from .loop import Search

_USUAL_SHARE = 8  # the steps take one part in so many of a budget, or at least their fewest calls
_MOST_SHARE = 1 / 4
_FEWEST_ROWS = 1024


class Measured(NamedTuple):
    estimate: Estimate
    residuals: np.ndarray
    jacobian: np.ndarray


@dataclasses.dataclass
class ErrorBars:
    size: int  # variables
    budget: int  # of the whole run
    weighing: Weighing | None  # None for a likelihood
    absolute_sigma: bool

    @property
    def steps(self) -> int:
        return int(np.clip(self.budget // (_USUAL_SHARE * 2 * self.size), FEWEST_STEPS, MOST_STEPS))

    @property
    def calls(self) -> int:
        """The most that they take."""
        for_hessian = self.size * (self.size + 1) if self.weighing is None else 0
        return 1 + 2 * self.steps * self.size + for_hessian

    def leaving_room(self, method: Method, starts: int) -> Method:
        """Shorten the search. Other methods' draws depend on their budgets, and must not change."""
        if self.calls > _MOST_SHARE * (self.budget - starts) or not method._reads_evaluations:
            return method
        return method.with_budget(self.budget - self.calls)

    def after(self, search: Search) -> tuple[dict[str, Any], str]:
        """Give the result's fields, and what its message should add."""
        best, found, why = best_of(search.end), None, "the fit has failed"
        if search.spent + self.calls > self.budget:
            why = f"the budget did not leave {self.calls:,} evaluations for them"
        elif np.isfinite(best.value) and not best.violation:
            try:
                found = self.measured(search, best.x, steps.variables(search.end))
            except OutOfTime:
                why = "no time was left for them"
            except Exception as error:  # which must not cost the user the answer
                why = f"measuring them raised {error!r}"
        unknown = np.full((self.size,) * 2, np.nan)
        covariance, errors = (unknown, unknown[0].copy()) if found is None else found.estimate[:2]
        layout = search.calls.layout
        fields = {"x_error": layout.split(errors) if layout else errors, "covariance": covariance}
        return fields, f" The errors are NaN, since {why}." * (found is None)

    def measured(self, search: Search, x: np.ndarray, variables: Variables) -> Measured | None:
        """Give None if the evaluation at `x` now fails."""

        def evaluate(rows: np.ndarray) -> list[Evaluations]:
            if search.evaluator.is_late:
                raise OutOfTime
            return search.evaluate_apart(rows)

        def parts(found: Evaluations) -> list[Any]:
            own = [found.value] if self.weighing is None else found.plain_residuals
            is_free = centre.inequalities is None
            return [own] if is_free else [own, found.inequalities, found.equalities]

        def row(found: Evaluations) -> np.ndarray:
            pairs = zip(parts(found), parts(centre), strict=True)
            return np.hstack([np.full(len(like), np.nan) if a is None else a for a, like in pairs])

        (centre,) = evaluate(x[None])
        if not np.isfinite(centre.value):
            return None
        own, *bounded = parts(centre)
        around = Neighbourhood(
            lambda rows: np.array([*map(row, evaluate(rows))]), x, row(centre), len(own), variables
        )
        slopes = around.derivatives(self.steps, order=2 if self.weighing is None else 1)
        constraints = None
        if bounded:
            constraints = Constraints(np.hstack(bounded), slopes.constraints, len(bounded[0]))
        shared = x, variables, constraints
        if self.weighing is None:
            curvature = *around.quadratic(slopes.steps), np.clip(slopes.errors / 10, 1e-10, 1e-3)
            found = call(_of_likelihood, curvature, *shared, tuning=QUICK_TO_COMPILE)
        else:
            _, loss, f_scale = self.weighing
            tables = slopes.objective, own, self.weighing.counted(len(own), np)
            linear = *map(padded, tables), f_scale, np.clip(10 * slopes.errors, 1e-13, 1e-3)
            static: Any = {"loss": loss, "absolute": self.absolute_sigma}
            found = call(_of_residuals, linear, *shared, tuning=QUICK_TO_COMPILE, **static)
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
