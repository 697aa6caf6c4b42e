"""Convex problems that are set aside. Do not tune on them."""

import numpy as np

from ..black_boxes import BlackBox
from ._truth import problem, solved_by_milp, solved_by_slacks, solved_by_slsqp


def minimax_filter() -> BlackBox:
    """Choose the eight distinct taps of a low-pass filter for the least worst ripple."""
    frequencies = np.pi * np.r_[np.linspace(0, 0.3, 25), np.linspace(0.45, 1, 45)]
    wanted = np.r_[np.ones(25), np.zeros(45)]
    gains = np.cos(frequencies[:, None] * np.arange(8)) * np.r_[1, np.full(7, 2)]
    box = problem(lambda taps: abs(gains @ taps - wanted).max(), -1, np.ones(8))
    return solved_by_slacks(box, gains, wanted, np.ones((70, 1)))


def advertising() -> BlackBox:
    """Split a budget among twelve channels with falling returns, to miss the fewest customers."""
    rng = np.random.default_rng(21)
    audiences, saturation = rng.lognormal(10, 1, 12), rng.lognormal(10, 0.9, 12)
    box = problem(
        lambda spend: audiences @ np.exp(-spend / saturation),
        0,
        np.full(12, 400_000),
        inequalities=lambda spend: np.array([spend.sum() - 400_000]),
    )
    return solved_by_slsqp(box, np.full(12, 30_000.0))


def production_plan() -> BlackBox:
    """Plan a year's regular and overtime output, with a warehouse of limited size."""
    rng = np.random.default_rng(22)
    demand = np.rint(900 + 450 * np.sin(np.arange(12) * np.pi / 6 - 2) + rng.normal(0, 60, 12))
    costs = np.r_[rng.uniform(38, 44, 12), rng.uniform(60, 70, 12)]

    def stock(x: np.ndarray) -> np.ndarray:
        return 150 + (x[:12] + x[12:] - demand).cumsum()

    def stock_limits(x: np.ndarray) -> np.ndarray:
        held = stock(x)
        return np.concatenate([-held, held - 700])

    box = problem(
        lambda x: costs @ x + 3 * stock(x).sum(),
        0,
        [1000] * 12 + [400] * 12,
        inequalities=stock_limits,
    )
    return solved_by_milp(box)


def survey_weights() -> BlackBox:
    """Reweigh sixteen groups, as little as may be, so that three means match a census."""
    rng = np.random.default_rng(23)
    sampled = rng.dirichlet(np.full(16, 3))
    # A constant, age in years, and the shares who are urban and who have a degree.
    traits = rng.uniform([1, 20, 0, 0], [1, 75, 1, 0.6], (16, 4)).T
    census = traits @ rng.dirichlet(np.ones(16))
    box = problem(
        lambda shares: (shares**2 / sampled).sum(),
        0,
        np.ones(16),
        equalities=lambda shares: traits @ shares - census,
    )
    return solved_by_slsqp(box, sampled)
