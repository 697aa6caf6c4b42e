"""Convex problems in shares of a whole."""

import numpy as np

from ..black_boxes import BlackBox
from ._truth import problem, solved_by_milp, solved_by_slsqp


def pigment_mixture() -> BlackBox:
    """Find the shares of eight pigments that best match a measured spectrum."""
    rng = np.random.default_rng(1)
    wavelengths = np.linspace(400, 700, 40)[:, None]
    spectra = np.exp(-(((wavelengths - rng.uniform(400, 700, 8)) / rng.uniform(30, 90, 8)) ** 2))
    measured = spectra @ [0.35, 0, 0.2, 0.05, 0, 0.3, 0.1, 0] + rng.normal(0, 0.01, 40)

    def misfit(shares: np.ndarray) -> float:
        residuals = spectra @ shares - measured
        return residuals @ residuals

    box = problem(misfit, 0, np.ones(8), equalities=lambda x: np.array([x.sum() - 1]))
    return solved_by_slsqp(box, np.full(8, 1 / 8))


def portfolio() -> BlackBox:
    """Weigh twenty assets for the least variance at a return of 8%."""
    rng = np.random.default_rng(2)
    loadings = rng.normal([0.14, 0, 0], 0.06, (20, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.08, 0.3, 20) ** 2)
    returns = 0.02 + 0.35 * loadings[:, 0] + rng.normal(0, 0.015, 20)
    box = problem(
        lambda weights: weights @ covariance @ weights,
        0,
        np.ones(20),
        inequalities=lambda weights: np.array([0.08 - returns @ weights]),
        equalities=lambda weights: np.array([weights.sum() - 1]),
    )
    return solved_by_slsqp(box, np.full(20, 1 / 20))


def feed_blend() -> BlackBox:
    """Blend the cheapest tonne of feed from ten ingredients, in kilograms."""
    rng = np.random.default_rng(3)
    # For each kilogram: energy in kcal, protein, fibre and calcium in kg, and a vitamin in mg.
    contents = np.array([[3000], [0.2], [0.06], [0.008], [15]]) * rng.lognormal(0, 0.5, (5, 10))
    prices = 0.3 * rng.uniform(0.7, 1.3, 10) * np.sqrt(contents[0] * contents[1] / 600)
    needs = 1000 * contents.mean(axis=1)
    signs = np.array([1, 1, -1, 1, 1])  # fibre has a ceiling, and the others a floor
    box = problem(
        lambda masses: prices @ masses,
        0,
        [1000, 1000, 600, 600, 400, 400, 250, 250, 100, 50],
        inequalities=lambda masses: signs * (needs - contents @ masses),
        equalities=lambda masses: np.array([masses.sum() - 1000]),
    )
    return solved_by_milp(box)
