"""The paper's probability analysis, Eqs. 9-12.

Each formula is for one variable. The paper takes variables as independent, so for `dim` of them
it is raised to that power. Arguments broadcast like NumPy arrays.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._backend.checks import number

__all__ = ["diversification", "intensification", "one_draw", "one_generation"]


def one_draw(share: ArrayLike, dim: ArrayLike = 1) -> np.ndarray:
    """Eq. 9: the chance of a draw in the true prominent region.

    Args:
        share: n'/N, the part of a variable's range that the true prominent region covers.
        dim: the number of variables.
    """
    return _probability("share", share) ** np.asarray(dim)


def one_generation(share: ArrayLike, population: ArrayLike, dim: ArrayLike = 1) -> np.ndarray:
    """Eq. 10: the chance that, in each variable, some candidate of generation 0 lands there.

    Args:
        share, dim: as for `one_draw`.
        population: β, candidates in a generation.

    >>> round(float(one_generation(0.062827, 30)), 3)
    0.857
    """
    return (1 - (1 - one_draw(share)) ** np.asarray(population)) ** np.asarray(dim)


def diversification(
    share: ArrayLike, population: ArrayLike, alpha: ArrayLike, dim: ArrayLike = 1
) -> np.ndarray:
    """Eq. 11: the chance of turning to the whole box, and finding the true region there.

    The formula makes that choice once for a whole generation. PSS makes it for each candidate,
    so its real chance is higher: `one_generation((1 - alpha) * share, population)`.

    Args:
        share, population, dim: as for `one_generation`.
        alpha: α, the chance of drawing from the current region.
    """
    chance = one_generation(share, population) * (1 - _probability("alpha", alpha))
    return chance ** np.asarray(dim)


def intensification(
    share: ArrayLike, population: ArrayLike, alpha: ArrayLike, dim: ArrayLike = 1
) -> np.ndarray:
    """Eq. 12: the chance of staying in the current region and improving on the best.

    Args:
        share: the part of that region that is better than the best.
        population, alpha, dim: as for `diversification`.
    """
    return (one_generation(share, population) * _probability("alpha", alpha)) ** np.asarray(dim)


def _probability(name: str, value: ArrayLike) -> np.ndarray:
    return np.asarray(number(name, value, 0, 1))
