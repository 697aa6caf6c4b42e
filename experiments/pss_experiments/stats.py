"""Statistics for comparing optimisers. Smaller is better throughout."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Summary", "holm", "mean_ranks", "rank_sum", "summarise"]

SOLVED = 1e-8  # CEC2017's rule: errors below this are equal


def solved_below(optimum: float) -> float:
    """Give the error that counts as solved. It is relative to an optimum that is itself tiny."""
    return SOLVED * abs(optimum) if 0 < abs(optimum) < SOLVED else SOLVED


class Summary(NamedTuple):
    """Statistics of the successful runs. Each is None if there are too few of those.

    Attributes:
        best, median, mean, worst: of their final values.
        std: the sample's standard deviation.
        feasible: the share of all runs that ended feasible, with a finite value.
    """

    best: float | None
    median: float | None
    mean: float | None
    std: float | None
    worst: float | None
    feasible: float


def summarise(values: ArrayLike, success: ArrayLike, maximize: bool = False) -> Summary:
    """Summarise final values. The standard deviation is the sample's, over n - 1.

    Args:
        values: each run's final value.
        success: marks the runs to include.
        maximize: whether the best value is the largest.

    >>> summarise([1, 2, 6, 0], [True, True, True, False])[:3]
    (1.0, 2.0, 3.0)
    """
    success = np.asarray(success, bool)
    kept = np.sort(np.asarray(values, float)[success])[:: -1 if maximize else 1]
    if not kept.size:
        return Summary(None, None, None, None, None, 0.0)
    scale = float(abs(kept).max()) or 1.0  # so that squares neither overflow nor vanish
    std = float((kept / scale).std(ddof=1)) * scale if kept.size > 1 else None
    middle = float(np.median(kept)), float(kept.mean())
    return Summary(float(kept[0]), *middle, std, float(kept[-1]), float(success.mean()))


def rank_sum(a: ArrayLike, b: ArrayLike) -> tuple[float, float]:
    """Give Wilcoxon's two-sided p, and the chance that a run of `a` beats one of `b`.

    Args:
        a, b: the final values of two independent sets of runs.
    """
    from scipy.stats import mannwhitneyu  # slow to import

    a, b = np.asarray(a, float), np.asarray(b, float)  # in float32 a small p would be 0
    if len(np.unique(np.concatenate([a, b]))) == 1:
        return 1.0, 0.5
    test = mannwhitneyu(b, a)
    return float(test.pvalue), float(test.statistic / (np.size(a) * np.size(b)))


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Adjust p-values so that the chance of any false finding stays at the chosen level.

    Args:
        p_values: one for each test of the family.

    >>> holm([0.01, 0.04, 0.03])
    array([0.03, 0.06, 0.06])
    """
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def mean_ranks(scores: ArrayLike) -> np.ndarray:
    """Rank the methods (columns) on each problem (rows), and average. Ties share their ranks.

    Args:
        scores: a table in which smaller is better.
    """
    from scipy.stats import rankdata

    return rankdata(np.asarray(scores, float), axis=1).mean(axis=0)
