"""Where to put things. Swapping two of them changes nothing, so there are many optima."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from ..black_boxes import BlackBox
from ._truth import problem


def argon_cluster() -> BlackBox:
    """Place thirteen atoms, in ångströms, for the least Lennard-Jones energy in meV."""

    def energy(x: np.ndarray) -> float:
        sixth = (3.4**2 / (pdist(x.reshape(13, 3), "sqeuclidean") + 1e-9)) ** 3
        return 4 * 10.3 * (sixth @ (sixth - 1))

    return problem(energy, 0, np.full(39, 14))


def depots() -> BlackBox:
    """Place eight depots for the least mean squared distance to 120 customers, as k-means does."""
    rng = np.random.default_rng(12)
    towns = rng.uniform([10, 10], [290, 170], (14, 2))
    customers = towns[rng.integers(0, 14, 120)] + rng.normal(0, 8, (120, 2))
    return problem(
        lambda x: cdist(x.reshape(8, 2), customers, "sqeuclidean").min(axis=0).sum() / 120,
        0,
        np.tile([300, 180], 8),
    )


def cable_duct() -> BlackBox:
    """Pack nine cables into the narrowest round duct. The last variable is its radius, in mm."""
    radii = np.array([4, 5, 6, 7.5, 7.5, 9, 11, 12.5, 16])
    first, second = np.triu_indices(9, 1)
    gaps = radii[first] + radii[second]

    def overlaps(x: np.ndarray) -> np.ndarray:
        centres = x[:9] + 1j * x[9:18]
        between = gaps - abs(centres[first] - centres[second])
        return np.concatenate([between, abs(centres) + radii - x[18]])

    return problem(lambda x: x[18], [-50] * 18 + [0], [50] * 18 + [80], inequalities=overlaps)
