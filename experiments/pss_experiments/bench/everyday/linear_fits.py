"""Convex fits."""

import numpy as np
from scipy import optimize

from ..black_boxes import BlackBox
from ._truth import problem, solved_at, solved_by_slacks


def nonnegative_fit() -> BlackBox:
    """Fit the heights of fifteen overlapping peaks, some of them absent, to counts."""
    rng = np.random.default_rng(4)
    peaks = np.exp(-0.5 * ((np.arange(80)[:, None] - np.linspace(5, 75, 15)) / 4) ** 2)
    heights = rng.lognormal(5, 1.2, 15) * (rng.uniform(size=15) < 0.65)
    counts = peaks @ heights + rng.normal(0, 8, 80)

    def misfit(x: np.ndarray) -> float:
        residuals = peaks @ x - counts
        return residuals @ residuals

    box = problem(misfit, 0, np.full(15, 5000))
    return solved_at(box, optimize.lsq_linear(peaks, counts, (0, 5000), method="bvls").x)


def monotone_fit() -> BlackBox:
    """Fit a response, in percent, that never falls from one of twenty doses to the next."""
    rng = np.random.default_rng(5)
    subjects = rng.integers(3, 30, 20).astype(float)
    means = 10 + 80 / (1 + np.exp(np.linspace(4, -4, 20))) + rng.normal(0, 25, 20) / subjects**0.5
    box = problem(
        lambda x: subjects @ (x - means) ** 2,
        0,
        np.full(20, 100),
        inequalities=lambda x: x[:-1] - x[1:],
    )
    return solved_at(box, optimize.isotonic_regression(means, weights=subjects).x)


def robust_fit() -> BlackBox:
    """Fit house prices, with outliers, by the least absolute error."""
    rng = np.random.default_rng(6)
    # A constant, floor area, rooms, age, distance to town and the area of the plot.
    features = rng.uniform([1, 40, 1, 0, 0, 0], [1, 250, 7, 90, 30, 1500], (60, 6))
    prices = features @ [50_000, 2100, 8000, -600, -2500, 45] + 12_000 * rng.standard_t(2, 60)
    box = problem(
        lambda x: abs(features @ x - prices).sum() / 60,
        [0, 0, 0, -5000, -20_000, 0],
        [500_000, 10_000, 100_000, 0, 0, 1000],
    )
    return solved_by_slacks(box, features, prices, np.eye(60))
