"""Convex plans of what to send where, and when."""

import numpy as np

from ..black_boxes import BlackBox
from ._truth import problem, solved_by_milp, solved_by_slsqp


def transport() -> BlackBox:
    """Ship tonnes from four plants to six markets."""
    rng = np.random.default_rng(7)
    plants, markets = rng.uniform(0, 800, (4, 1, 2)), rng.uniform(0, 800, (6, 2))
    costs = 0.09 * np.linalg.norm(plants - markets, axis=-1).ravel()
    supply, demand = np.array([350, 600, 250, 400]), np.array([325, 300, 275, 120, 90, 240])
    box = problem(
        lambda x: costs @ x,
        0,
        np.full(24, 600),
        inequalities=lambda x: x.reshape(4, 6).sum(axis=1) - supply,
        equalities=lambda x: x.reshape(4, 6).sum(axis=0) - demand,
    )
    return solved_by_milp(box)


def battery() -> BlackBox:
    """Charge and discharge a battery for a day, in kW, to flatten what a site draws."""
    hours = np.arange(24)
    load = 60 + 90 * np.exp(-(((hours - 19) / 2.5) ** 2)) + 40 * np.exp(-(((hours - 8) / 1.5) ** 2))
    load -= 110 * np.exp(-(((hours - 13) / 2.5) ** 2))  # solar panels

    def cost(power: np.ndarray) -> float:
        drawn = load + power
        return 0.002 * (drawn @ drawn) + 0.0002 * (power @ power)

    def charge_limits(power: np.ndarray) -> np.ndarray:
        charge = 100 + power.cumsum()
        return np.concatenate([20 - charge, charge - 250])

    box = problem(
        cost,
        -60,
        np.full(24, 60),
        inequalities=charge_limits,
        equalities=lambda power: np.array([power.sum()]),
    )
    return solved_by_slsqp(box, np.zeros(24))
