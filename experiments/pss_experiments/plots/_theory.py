"""The paper's Figure 5."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from pss_jax import theory


def probabilities(
    share: float = 0.062827, population: int = 30, dims: Sequence[int] = (1, 2, 4, 10, 100)
) -> Figure:
    """Draw Eqs. 10-12.

    Args:
        share: Eq. 9's n'/N, by default that of Schwefel's function.
        population: β, for Eqs. 11 and 12.
        dims: the numbers of variables to draw a line for.
    """
    figure, (first, far, near) = plt.subplots(
        1, 3, figsize=(8, 3), sharey=True, layout="constrained"
    )
    sizes, alpha = np.arange(1, 151), np.linspace(0, 1, 101)
    for dim in dims:
        first.plot(sizes, theory.one_generation(share, sizes, dim))
        far.plot(alpha, theory.diversification(share, population, alpha, dim), label=f"n = {dim}")
        near.plot(alpha, theory.intensification(share, population, alpha, dim))
    first.set(xlabel="population β", ylabel="probability", title="first generation, Eq. 10")
    far.set(xlabel="α", title="diversification, Eq. 11")
    near.set(xlabel="α", title="intensification, Eq. 12")
    far.legend(fontsize="small")
    return figure
