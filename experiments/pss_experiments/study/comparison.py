"""Turn a study's runs into summaries, tests and ranks."""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from .. import stats
from .spec import Cell, Study
from .store import Runs

LEVEL = 0.05


class Row(NamedTuple):
    cell: Cell
    runs: Runs
    summary: stats.Summary
    p_value: float | None  # against the first method, after Holm's correction
    verdict: str  # "better", "worse" or "not significant"; empty for the first method
    rank: float  # of its median run, among the methods on this problem


class Comparison(NamedTuple):
    problems: dict[str, list[Row]]
    mean_ranks: dict[str, float]


def compare(study: Study, results: list[Runs]) -> Comparison:
    groups: dict[str, list[tuple[Cell, Runs]]] = {}
    for cell, runs in zip(study.cells, results, strict=True):
        groups.setdefault(cell.problem_label, []).append((cell, runs))
    places = [_places(group) for group in groups.values()]
    tests = [stats.rank_sum(other, first) for first, *others in places for other in others]
    outcomes = zip(stats.holm([p for p, _ in tests]), (wins for _, wins in tests), strict=True)

    ranks = rankdata(np.median(places, axis=2), axis=1)

    def row(cell: Cell, runs: Runs, rank: float, tested: bool) -> Row:
        summary = stats.summarise(runs.fun, runs.success, cell.loaded.problem.maximize)
        if not tested:
            return Row(cell, runs, summary, None, "", rank)
        p, wins = next(outcomes)
        verdict = "not significant" if p >= LEVEL else "better" if wins > 0.5 else "worse"
        return Row(cell, runs, summary, float(p), verdict, rank)

    problems = {
        label: [row(*pair, own[index], tested=index > 0) for index, pair in enumerate(group)]
        for (label, group), own in zip(groups.items(), ranks.tolist(), strict=True)
    }
    methods = dict.fromkeys(cell.method_label for cell in study.cells)
    return Comparison(problems, dict(zip(methods, stats.mean_ranks(ranks).tolist(), strict=True)))


def _places(group: list[tuple[Cell, Runs]]) -> np.ndarray:
    """Place all runs on one problem in one order, by feasibility rules: a row for each method."""
    loaded = group[0][0].loaded
    value = np.concatenate([runs.fun for _, runs in group]).astype(float)
    violation = np.concatenate([runs.violation for _, runs in group])
    if loaded.optimum is not None:
        value = np.maximum(loaded.errors(value), stats.SOLVED * (loaded.problem.step is None))
    elif loaded.problem.maximize:
        value = -value
    failed = ~np.isfinite(np.concatenate([runs.fun for _, runs in group]))
    keys = np.where(failed[:, None], np.inf, np.column_stack([violation, value]))
    return np.unique(keys, axis=0, return_inverse=True)[1].reshape(len(group), -1)
