"""Put a run of `minimize` in SciPy's terms."""

import collections
from typing import Any, NamedTuple

import numpy as np

from .._drivers.stopping import Status
from .._methods.state import Optima
from .._problem.evaluations import Evaluations
from . import steps
from .log import in_order
from .loop import Search, best_of
from .points import flat_columns
from .problem import as_rows

_MESSAGES = {
    Status.FINISHED: "The budget of evaluations is spent.",
    Status.TARGET_REACHED: "The target value was reached.",
    Status.STALLED: "The search stalled.",
    Status.CONVERGED: "Restarts kept converging to the same value.",
    Status.INFEASIBLE: "No feasible point was found; x has the least violation.",
    Status.NOT_FINITE: "The best value found is not finite.",
    Status.UNBOUNDED: "The best point ran off toward an infinite bound; there may be no optimum.",
    Status.TOO_FEW_POINTS: "Fewer data points count than there are variables to fit.",
    Status.OUT_OF_TIME: "The time limit was reached.",
    Status.CALLBACK_STOPPED: "The callback stopped the search.",
}
_NOTHING_FINISHED = "The time limit was reached before any evaluation had finished."
_IN_MID_DESCENT = " It ran out before a local descent had finished at x, which may still improve."
_NOISE_WARNING = (
    " The objective gave two values at one point, so fun may be only a lucky draw."
    " Pass noisy=True to get the point with the best mean."
)


class Calls(NamedTuple):
    """Every call of the objective, in order, along a leading axis."""

    x: Any
    fun: np.ndarray  # NaN where the call failed
    constraints: np.ndarray  # what the constraints' functions gave, side by side
    violation: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """Give one flat column for each number, as `pandas.DataFrame` takes them."""
        results = {"fun": self.fun}
        if self.constraints.size:
            results |= {"constraints": self.constraints, "violation": self.violation}
        if isinstance(self.x, dict) and not self.x.keys() & results.keys():
            return flat_columns(self.x | results, "")
        return flat_columns({"x": self.x} | results, "")


class Failure(NamedTuple):
    x: Any
    cause: str  # "timeout", "crash" or "exception", then a colon and the details


def so_far(search: Search) -> Any:
    from scipy.optimize import OptimizeResult  # slow to import

    log = search.log
    cut, best = [*log.unfinished.values(), *search.apart], best_of(search.latest)
    real = log.real_value(int(search.latest.best_evaluation))
    error = search.latest.standard_error
    misses = [rows for rows in (best.inequalities, best.equalities) if rows is not None]
    if best.equalities is not None:
        misses.append(-best.equalities)
    maxcv = float(np.max(np.hstack([0.0, *misses]))) if misses else best.violation
    return OptimizeResult(
        x=search.functions.point(best.x),
        fun=best.value if real is None else real,
        standard_error=None if error is None else float(error),
        violation=best.violation,
        maxcv=best.violation if np.isnan(maxcv) else maxcv,
        inequalities=best.inequalities,
        equalities=best.equalities,
        nfev=search.spent
        + len(search.apart)
        - log.skipped
        - sum(bool(found.skipped) for found in cut),
        nfail=log.failed + sum(bool(found.failure) for found in cut),
        nit=len(log.history) + bool(log.unfinished) - 1,
    )


def final(search: Search, errors: dict[str, Any], about_errors: str) -> Any:
    result, searched = so_far(search), best_of(search.latest).value
    outcome = steps.result(search.latest, search.job, search.reason)
    status = Status(int(outcome.status))
    if status == Status.NOT_FINITE and 0 < result.violation < np.inf:
        status = Status.INFEASIBLE  # where the objective was never called, or failed
    history = np.array(search.log.history + [searched] * bool(search.log.unfinished))
    # A program's rounding must not show in the history either.
    low, high = sorted([searched, result.fun])
    history[(low <= history) & (history <= high)] = result.fun
    too_soon = not search.spent and search.reason == Status.OUT_OF_TIME
    message = _NOTHING_FINISHED if too_soon else _MESSAGES[status]
    cut_short = status in (Status.FINISHED, Status.OUT_OF_TIME) and not outcome.locally_optimal
    unfinished = (
        cut_short and search.job.method._reads_evaluations and not search.latest.space.noisy
    )
    untold_noise = search.repeats.differed and not search.latest.space.noisy
    doubtful = in_order(search.log.failures | search.log.unfinished) + search.apart
    failed = (one for one in doubtful if one.failure)
    failures = [Failure(search.functions.point(one.x.copy()), one.failure) for one in failed]
    rate = 0.0 if outcome.failure_rate is None else float(outcome.failure_rate)
    result.update(
        success=bool(outcome.success),
        locally_optimal=bool(outcome.locally_optimal),
        optima=outcome.optima and _with_choices(outcome.optima, search),
        failure_rate=None if outcome.failure_rate is None else rate,
        status=status,
        message=message
        + _IN_MID_DESCENT * unfinished
        + _NOISE_WARNING * untold_noise
        + f" At x, {rate:.0%} of the draws failed; fun is the mean of the others." * (rate > 0)
        + _about(failures)
        + about_errors,
        failures=failures,
        maximize=search.latest.space.maximize,
        history=history,
        compiled=search.log.compiled,
        why_not_compiled=search.why_not_compiled,
        evaluations=_calls(search),
        **errors,
    )
    return result


def _with_choices(optima: Optima, search: Search) -> Optima:
    """Give x in the form of the answer's, with None where a category is padded."""
    x, found = search.functions.point(as_rows(optima.x)), ~np.isnan(optima.fun)
    if search.functions.gives_choices:
        x = {name: np.where(found, a, None) if a.dtype == object else a for name, a in x.items()}
    return optima._replace(x=x)


def _calls(search: Search) -> Calls | None:
    if search.log.record is None:
        return None
    point = search.functions.point
    if not (
        called := [one for one in in_order(search.log.record) + search.apart if not one.skipped]
    ):
        return Calls(point(np.zeros((0, search.latest.space.size))), *np.zeros((3, 0)))
    rows = Evaluations.stacked(called)
    constraints = np.zeros((len(called), 0)) if rows.constraints is None else rows.constraints
    return Calls(point(rows.x), rows.value, constraints, rows.violation)


def _about(failures: list[Failure]) -> str:
    kinds = collections.Counter(failure.cause.partition(":")[0] for failure in failures)
    verbs = {"timeout": "timed out", "crash": "crashed"}
    counts = " and ".join(f"{kinds[kind]:,} {verb}" for kind, verb in verbs.items() if kinds[kind])
    return f" Of the evaluations, {counts}." if counts else ""
