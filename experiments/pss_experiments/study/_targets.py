"""How far each run has come, in the terms of COCO: which of 51 target errors it has reached."""

from typing import NamedTuple

import numpy as np

from ..stats import solved_below
from .comparison import Row

_TARGETS = 51
_EASIEST = 100.0


class Reached(NamedTuple):
    """The mean share of targets that runs had reached after given numbers of evaluations."""

    evaluations: np.ndarray
    share: np.ndarray


def feasible_history(row: Row) -> np.ndarray:
    """Give each run's best value so far, and the worst possible while it was infeasible.

    A history only worsens on the way to feasibility, so all before its last worsening is dropped.
    """
    sign = -1 if row.cell.loaded.problem.maximize else 1
    history = sign * row.runs.history.astype(float)
    worst_to_come = np.maximum.accumulate(history[:, ::-1], axis=1)[:, ::-1]
    undone = np.logical_or.accumulate((history < worst_to_come)[:, ::-1], axis=1)[:, ::-1]
    return sign * np.where(undone | ~row.runs.success[:, None], np.inf, history)


def reached(rows: list[Row]) -> dict[str, Reached]:
    """Score each method on one problem."""
    loaded = rows[0].cell.loaded
    sign = -1 if loaded.problem.maximize else 1
    histories = [sign * feasible_history(row) for row in rows]
    if loaded.optimum is None:
        targets = _targets_from_runs(histories)
    else:
        errors = np.geomspace(solved_below(loaded.optimum), _EASIEST, _TARGETS)
        targets = sign * loaded.optimum + errors
    return {
        row.cell.method_label: Reached(
            row.runs.evaluations, 1 - np.searchsorted(targets, history).mean(axis=0) / _TARGETS
        )
        for row, history in zip(rows, histories, strict=True)
    }


def averaged(problems: list[dict[str, Reached]]) -> dict[str, Reached]:
    """Average over problems. A method is recorded at the same evaluations on each."""
    return {
        method: Reached(first.evaluations, np.mean([p[method].share for p in problems], axis=0))
        for method, first in problems[0].items()
    }


def _targets_from_runs(histories: list[np.ndarray]) -> np.ndarray:
    """Reach from a typical first value toward the best one, to within 1e-8 of that gap."""
    runs = [run[np.isfinite(run)] for history in histories for run in history]
    runs = [run for run in runs if run.size]
    if not runs:
        return np.zeros(_TARGETS)
    best = min(run[-1] for run in runs)
    gap = np.median([run[0] for run in runs]) - best
    return best + gap * np.geomspace(1e-8, 1, _TARGETS)
