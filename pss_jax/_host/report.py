"""Put a run of `minimize` in SciPy's terms. Importing this takes SciPy a moment."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._drivers.stopping import Status
from .._drivers.table import flat_columns
from .._methods.state import Optima, State
from . import steps
from .log import best_of
from .loop import Search
from .points import as_rows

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
    Status.INTERRUPTED: "The run was interrupted; x is the best point until then.",
}


class Answer(OptimizeResult):
    def __repr__(self) -> str:
        """SciPy prints a dict only if its keys are text."""

        def printable(value: Any) -> Any:
            if not isinstance(value, dict):
                return value
            return {str(name): printable(part) for name, part in value.items()}

        return repr(OptimizeResult(printable(self)))


class Record(NamedTuple):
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


def so_far(search: Search, state: State) -> Answer:
    """Give what a callback sees, which compiles nothing."""
    log, best = search.log, best_of(state)
    misses = [rows for rows in (best.inequalities, best.equalities) if rows is not None]
    if best.equalities is not None:
        misses.append(-best.equalities)
    maxcv = float(np.max(np.hstack([0.0, *misses]))) if misses else best.violation
    counts = log.counts()
    return Answer(
        x=search.calls.point(best.x),
        fun=best.value,
        standard_error=None if state.standard_error is None else float(state.standard_error),
        violation=best.violation,
        maxcv=best.violation if np.isnan(maxcv) else maxcv,
        inequalities=best.inequalities,
        equalities=best.equalities,
        nfev=search.spent + counts.apart - counts.skipped,
        nfail=counts.failed,
        nnan=counts.nans,
        nit=log.generations + bool(log.unfinished) - 1,
    )


def final(search: Search) -> Answer:
    answer, log = so_far(search, search.end), search.log
    result = steps.result(search.end, search.job, search.reason, search.noise.sample)
    status = Status(int(result.status))
    if status == Status.NOT_FINITE and 0 < answer.violation < np.inf:
        status = Status.INFEASIBLE  # where the objective was never called, or failed
    history = log.history + [answer.fun] * bool(log.unfinished)
    answer.update(
        success=bool(result.success),
        status=status,
        locally_optimal=bool(result.locally_optimal),
        optima=result.optima and _with_choices(result.optima, search),
        failure_rate=None if result.failure_rate is None else float(result.failure_rate),
        failures=_failures(search),
        maximize=result.maximize,
        history=np.array(history if search.noise.sample is None else [*history[:-1], answer.fun]),
        compiled=log.compiled,
        evaluations=_record(search),
        x_error=None,
        covariance=None,
    )
    answer.message = " ".join(_sentences(search, answer))
    return answer


def _sentences(search: Search, answer: Answer) -> Iterator[str]:
    is_noisy, status = search.noise.is_present, answer.status
    if not search.spent and search.reason == Status.OUT_OF_TIME:
        yield "The time limit was reached before any evaluation had finished."
    else:
        yield _MESSAGES[status]
    is_cut_short = status in (Status.FINISHED, Status.OUT_OF_TIME) and not answer.locally_optimal
    if is_cut_short and search.job.method._reads_evaluations and not is_noisy:
        yield "It ran out before a local descent had finished at x, which may still improve."
    if search.log.noisy:
        yield "The objective gave two values at one point, so it was taken to be noisy."
        yield "With noisy=True, the search allows for that from the start."
    has_estimate = answer.standard_error is not None and not np.isnan(answer.standard_error)
    if is_noisy and np.isfinite(answer.fun) and not has_estimate:
        yield "Too little was left for fresh draws at x, so fun may be only a lucky one."
    if answer.failure_rate:
        yield f"At x, {answer.failure_rate:.0%} of the draws failed; fun is the mean of the others."
    if answer.evaluations is not None and (lacking := answer.nfev - len(answer.evaluations.fun)):
        yield f"The record lacks the first {lacking:,} evaluations, from before it began."
    kinds = collections.Counter(failure.cause.partition(":")[0] for failure in answer.failures)
    kinds["nan"] = answer.nnan
    verbs = {"timeout": "timed out", "crash": "crashed", "nan": "gave NaN"}
    if counts := [f"{kinds[kind]:,} {verb}" for kind, verb in verbs.items() if kinds[kind]]:
        yield f"Of the evaluations, {' and '.join(counts)}."


def _with_choices(optima: Optima, search: Search) -> Optima:
    """Give x in the form of the answer's, with None where a category is padded."""
    x, found = search.calls.point(as_rows(optima.x)), ~np.isnan(optima.fun)
    if search.job.problem.categories and not search.calls.gives_pytrees:
        x = {name: np.where(found, a, None) if a.dtype == object else a for name, a in x.items()}
    return optima._replace(x=x)


def _failures(search: Search) -> list[Failure]:
    if (rows := search.log.failures()) is None:
        return []
    return list(map(Failure, map(search.calls.point, rows.x), rows.failure))


def _record(search: Search) -> Record | None:
    if not search.log.is_recorded:
        return None
    if (rows := search.log.record()) is None:
        return Record(search.calls.point(np.zeros((0, search.end.space.size))), *np.zeros((3, 0)))
    rows = rows.take(~rows.skipped).with_violation(np.asarray(search.end.space.tolerance), np)
    constraints = np.zeros((len(rows.x), 0)) if rows.constraints is None else rows.constraints
    return Record(search.calls.point(rows.x), rows.value, constraints, rows.violation)
