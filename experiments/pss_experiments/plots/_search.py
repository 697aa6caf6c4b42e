"""Figures of one recorded run."""

from collections.abc import Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pss_jax import Problem, Result

_GRID = 160  # points along each side of a landscape
_MOST_GENERATIONS = 60  # to draw on a landscape; more would only hide it


def regions(result: Result, variables: Sequence[int] | None = None) -> Figure:
    """Draw the prominent region tightening, for the first four variables or the ones given.

    Args:
        result: one run with `Record(regions=True)`. Candidates are drawn too, if recorded.
        variables: the indices of the variables to draw.
    """
    low, high = (_flat(corner, 1) for corner in _recorded(result, "regions"))
    variables = range(min(4, low.shape[1])) if variables is None else variables
    size = 6, 0.8 + 1.5 * len(variables)
    figure, panels = plt.subplots(
        len(variables), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    generations = np.arange(len(low))
    for axes, j in zip(panels[:, 0], variables, strict=True):
        axes.fill_between(generations, low[:, j], high[:, j], step="mid", color="0.7", lw=0)
        if result.populations is not None:
            candidates = _flat(result.populations, 2)[..., j]
            axes.plot(generations, candidates, ".", color="C0", ms=1.5, rasterized=True)
        axes.axhline(_flat(result.x, 0)[j], color="C3", linestyle=":", lw=1)
        axes.set_ylabel(f"x[{j}]")
    axes.set_xlabel("generation (grey: prominent region; dotted: final best)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def populations(result: Result, problem: Problem) -> Figure:
    """Draw the candidates on the landscape of a two-variable problem, coloured by generation.

    Args:
        result: one run with `Record(populations=True)`.
        problem: the one that it solved.
    """
    points = _flat(_recorded(result, "populations"), 2)
    if np.shape(problem.lower) != (2,):
        raise ValueError("a landscape needs a problem over one array of two variables")
    across, up = np.linspace(problem.lower, problem.upper, _GRID).T
    grid = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    heights = np.asarray(jax.jit(jax.vmap(lambda x: problem(x, jax.random.key(0))))(grid))
    # Shading by rank shows every landscape alike, however steep it is.
    shades = np.unique(heights, return_inverse=True)[1].reshape(_GRID, _GRID)

    figure, axes = plt.subplots(figsize=(5.4, 4.4), layout="constrained")
    axes.contourf(across, up, shades, 20, cmap="Greys", alpha=0.55, zorder=0)
    shown = np.unique(np.linspace(0, int(result.nit), _MOST_GENERATIONS).round().astype(int))
    x, y = points[shown].reshape(-1, 2).T
    dots = axes.scatter(x, y, c=np.repeat(shown, points.shape[1]), s=9, cmap="plasma")
    axes.set_rasterization_zorder(1.5)  # the landscape and the dots would make a huge SVG
    axes.plot(*_flat(result.x, 0), "+", color="C2", ms=16, mew=1.5)
    axes.set(xlabel="x[0]", ylabel="x[1]")
    figure.colorbar(dots, label="generation", ticks=MaxNLocator(integer=True))
    return figure


def _recorded(result: Result, name: str) -> tuple[object, ...]:
    if getattr(result, name) is None:
        raise ValueError(f"this figure needs a run with record=Record({name}=True)")
    if np.ndim(result.fun):
        raise ValueError(
            "this figure takes one run; pick one by jax.tree.map(lambda a: a[i], result)"
        )
    return getattr(result, name)


def _flat(tree: object, leading: int) -> np.ndarray:
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(*leaf.shape[:leading], -1) for leaf in leaves], axis=-1)
