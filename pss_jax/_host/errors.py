"""A fit's errors, from evaluations that come out of its budget."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.compile import call, tuning_for
from .._drivers.covariance import FAR, SHORT, Constraints, Estimate, Linearised, Variables, estimate
from .._drivers.likelihood import calls_for, estimate_likelihood
from .._drivers.lines import Tools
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


class _OutOfCalls(Exception):
    pass


class Measured(NamedTuple):
    estimate: Estimate
    residuals: Any = None
    jacobian: Any = None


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
        if self.weighing is None:
            return int(np.clip(_MOST_SHARE * self.budget, *calls_for(self.size)))
        return 1 + 2 * self.steps * self.size

    def leaving_room(self, method: Method, starts: int) -> Method:
        """Shorten the search. Other methods' draws depend on their budgets, and must not change."""
        room = min(_MOST_SHARE * self.budget, (self.budget - starts) / 2)
        if self.calls > room or not method._reads_evaluations:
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
            except _OutOfCalls:
                why = "the budget ran out while they were measured"
            except Exception as error:  # which must not cost the user the answer
                why = f"measuring them raised {error!r}"
        unknown = np.full((self.size,) * 2, np.nan)
        covariance, errors, distance = found.estimate if found else (unknown, unknown[0].copy(), 0)
        layout = search.calls.layout
        fields = {"x_error": layout.split(errors) if layout else errors, "covariance": covariance}
        if distance > SHORT:
            fields["locally_optimal"] = False
        if distance > FAR:
            why = f"x is about {float(distance):.2g} standard errors from the minimum"
        if found is None or distance > FAR:
            return fields, f" The errors are NaN, since {why}."
        why = "is on a bound, fixed or stepped, or the objective fails beside it"
        return fields, f" An error is NaN where its variable {why}." * bool(np.isnan(errors).any())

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

        def table(rows: np.ndarray) -> np.ndarray:
            return np.array([*map(row, evaluate(np.clip(rows, variables.least, variables.most)))])

        (centre,) = evaluate(x[None])
        if not np.isfinite(centre.value):
            return None
        own, *bounded = parts(centre)
        inequalities = len(bounded[0]) if bounded else 0
        if self.weighing is None:
            once = _remembering(table, x, row(centre), self.budget - search.spent)
            tools = Tools(np, _repeat, np.linalg.eigh)
            with np.errstate(over="ignore", under="ignore"):
                found = estimate_likelihood(once, x, row(centre), inequalities, variables, tools)
            return Measured(found)
        slopes = Neighbourhood(table, x, row(centre), len(own), variables).derivatives(self.steps)
        constraints = None
        if bounded:
            constraints = Constraints(np.hstack(bounded), slopes.constraints, inequalities)
        _, loss, f_scale = self.weighing
        tables = slopes.objective, own, self.weighing.counted(len(own), np)
        linear = *map(padded, tables), f_scale, np.clip(10 * slopes.errors, 1e-13, 1e-3)
        tuning = tuning_for(slopes.objective.size * self.size)
        static: Any = {"loss": loss, "absolute": self.absolute_sigma, "tuning": tuning}
        found = call(_of_residuals, linear, x, variables, constraints, **static)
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
    fit = Linearised(x, jacobian.T, residuals, precision, Weighing(where, loss, f_scale), absolute)
    return estimate(fit, variables, constraints)


def _remembering(table: Callable[[Any], Any], x: Any, centre: Any, most: int) -> Any:
    """Pay for no point twice, and for at most so many."""
    known = {x.tobytes(): centre}

    def once(rows: np.ndarray) -> np.ndarray:
        if new := {key: row for row in rows if (key := row.tobytes()) not in known}:
            if len(known) + len(new) > most:
                raise _OutOfCalls
            known.update(zip(new, table(np.array([*new.values()])), strict=True))
        return np.array([known[row.tobytes()] for row in rows])

    return once


def _repeat(going: Callable[[Any], Any], step: Callable[[Any], Any], value: Any, most: int) -> Any:
    for _ in range(most):
        value = step(value) if going(value) else value
    return value
