"""Designs in whole numbers and catalogue sizes."""

import numpy as np
from scipy import optimize

from ..black_boxes import BlackBox
from ._truth import problem, solved_at, solved_by_milp


def pipe_network() -> BlackBox:
    """Choose each of twelve pipes from a catalogue, so that every branch keeps its pressure."""
    rng = np.random.default_rng(8)
    diameters = np.array([50, 65, 80, 100, 125, 150, 200, 250, 300, 400]) / 1000
    paths = np.eye(12)  # row i marks the pipes from the reservoir to the end of pipe i
    for pipe, parent in enumerate([0, 1, 2, 3, 1, 5, 6, 2, 8, 0, 10], start=1):
        paths[pipe] += paths[parent]
    lengths, flows = rng.uniform(200, 900, (12, 1)), rng.uniform(0.003, 0.012, 12) @ paths
    costs = lengths * 1100 * diameters**1.3
    losses = 10.67 * lengths * (flows[:, None] / 130) ** 1.852 / diameters**4.87  # Hazen–Williams
    pipes, ends = np.arange(12), paths[[4, 7, 9, 11]]
    box = problem(
        lambda x: costs[pipes, x.astype(int)].sum(),
        0,
        np.full(12, 9),
        integer=True,
        inequalities=lambda x: ends @ losses[pipes, x.astype(int)] - 25,
    )
    # With a binary variable for each pipe and size, the problem is linear.
    one_size = optimize.LinearConstraint(np.kron(np.eye(12), np.ones(10)), 1, 1)
    pressure = optimize.LinearConstraint((ends[..., None] * losses).reshape(4, -1), ub=25)
    chosen = optimize.milp(
        costs.ravel(), integrality=1, constraints=[one_size, pressure], options={"mip_rel_gap": 0}
    )
    return solved_at(box, chosen.x.reshape(12, 10).argmax(axis=1))


def generator_fleet() -> BlackBox:
    """Buy generators of six types, and set the kW that each type gives."""
    ratings = np.array([45, 110, 180, 320, 550, 800])
    rents = np.array([14, 29, 43, 71, 118, 160])  # for an hour
    fuel = np.array([0.29, 0.27, 0.21, 0.24, 0.19, 0.2])  # for a kWh
    floors = np.array([3, 5, 11, 12, 26, 31])  # m²
    fumes = np.array([0.4, 0.5, 1.1, 0.6, 1.3, 0.9])  # g for a kWh

    def limits(x: np.ndarray) -> np.ndarray:
        counts, power = x[:6], x[6:]
        shared = [
            2350 - power.sum(),
            2700 - ratings @ counts,
            floors @ counts - 120,
            fumes @ power - 1900,
        ]
        return np.concatenate([power - ratings * counts, shared])

    box = problem(
        lambda x: rents @ x[:6] + fuel @ x[6:],
        0,
        [10] * 6 + [2500] * 6,
        integer=np.arange(12) < 6,
        inequalities=limits,
    )
    return solved_by_milp(box)
