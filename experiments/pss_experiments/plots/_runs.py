"""Figures of many runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.optimize import OptimizeResult
from scipy.stats import gaussian_kde

from pss_jax import Result

from ..stats import solved_below
from ._looks import Look, curve, legend, look, panel

_MOST_DROPS = 300  # runs to draw one by one under a cloud


class Curves(NamedTuple):
    """The best value of each run (rows) after given numbers of evaluations (columns).

    Args:
        evaluations: increasing counts, one for each column.
        history: the best values, with a row for each run.
    """

    evaluations: np.ndarray
    history: np.ndarray


One: TypeAlias = Result | OptimizeResult | Curves
Results: TypeAlias = One | Mapping[str, One]


def convergence(results: Results, optimum: float | None = None) -> Figure:
    """Draw the median of the best so far, with bands for the middle 50% and 90% of runs.

    Args:
        results: what `pss_run`, `sweep` or `minimize` gave, or several such by label. A sweep's
            items count as further runs.
        optimum: if given, the error is drawn instead of the value.
    """
    curves = _curves(results, optimum)
    figure, axes = panel()
    lines = []
    for index, (evaluations, history) in enumerate(curves.values()):
        # Picking runs, rather than interpolating between them, is safe with infinities.
        levels = np.quantile(history, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest")
        lines.append(curve(axes, index, evaluations, levels[2]))
        for low, high in (0, 4), (1, 3):
            color = lines[-1].get_color()
            axes.fill_between(evaluations, levels[low], levels[high], color=color, alpha=0.12, lw=0)
    _label(axes, optimum, _suits_log(curves))
    legend(figure, lines, curves)
    return figure


def targets(shares: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Draw the share of targets reached against evaluations, on a logarithmic axis.

    Args:
        shares: for each label, the numbers of evaluations and the share reached after each.
    """
    figure, axes = panel()
    axes.set(xscale="log", xlabel="evaluations", ylabel="targets reached", ylim=(-0.02, 1.02))
    lines = [
        curve(axes, index, *pair, drawstyle="steps-post")
        for index, pair in enumerate(shares.values())
    ]
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.25)
    legend(figure, lines, shares)
    return figure


def rainclouds(results: Results, milestones: Sequence[int], optimum: float | None = None) -> Figure:
    """Draw the runs at each milestone, counted in evaluations, as density, box and points.

    Args:
        results: one result, or several by label.
        milestones: numbers of evaluations.
        optimum: if given, the error is drawn instead of the value.
    """
    curves = {}
    for label, (evaluations, history) in _curves(results, optimum).items():
        columns = np.maximum(np.searchsorted(evaluations, milestones, side="right") - 1, 0)
        curves[label] = Curves(evaluations[columns], history[:, columns])
    figure, axes = panel()
    logarithmic, width, marks = _suits_log(curves), 0.8 / len(curves), []
    for index, (_, history) in enumerate(curves.values()):
        style = look(index)
        marks += axes.plot([], [], style.marker, color=style.color)
        for place, values in enumerate(history.T):
            centre = place - 0.4 + (index + 0.45) * width
            _raincloud(axes, values[np.isfinite(values)], centre, width, style, logarithmic)
    axes.set_xticks(range(len(milestones)), [f"{milestone:,}" for milestone in milestones])
    _label(axes, optimum, logarithmic)
    legend(figure, marks, curves)
    return figure


def _raincloud(
    axes: Axes, values: np.ndarray, centre: float, width: float, style: Look, logarithmic: bool
) -> None:
    if not values.size:
        return
    drops, color = values[:_MOST_DROPS], style.color
    spread = np.arange(len(drops)) * 0.618 % 1
    places = centre - width * (0.12 + 0.28 * spread)
    axes.plot(places, drops, style.marker, color=color, ms=3, mew=0, alpha=0.6)
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    axes.plot([centre - 0.04 * width] * 2, [low, high], color="0.2", lw=2.5, solid_capstyle="butt")
    axes.plot(centre - 0.04 * width, median, "o", color="white", mec="0.2", ms=4)
    scaled = np.log(values) if logarithmic else values
    if np.ptp(scaled) > 1e-9 * abs(scaled).max():
        shares = np.linspace(0, 1, 80)
        density = gaussian_kde((scaled - scaled.min()) / np.ptp(scaled))(shares)
        grid = scaled.min() + shares * np.ptp(scaled)
        edge = centre + 0.5 * width * density / density.max()
        heights = np.exp(grid) if logarithmic else grid
        axes.fill_betweenx(heights, centre, edge, color=color, alpha=0.5, lw=0)


def _curves(results: Results, optimum: float | None) -> dict[str, Curves]:
    is_one = isinstance(results, One)  # what `minimize` gives is a mapping too
    if not is_one and not (isinstance(results, Mapping) and results):
        raise TypeError(f"expected a result, or a dict of them by label, got {results!r:.60}")
    labelled: Any = {"": results} if is_one else results
    return {label: _curve_of(result, optimum) for label, result in labelled.items()}


def _curve_of(result: Any, optimum: float | None) -> Curves:
    if getattr(result, "history", None) is None or not np.size(result.history):
        raise ValueError("this figure needs the history, which the result did not record")
    history = np.asarray(result.history, float)
    history = history.reshape(-1, history.shape[-1])
    if isinstance(result, Curves):
        evaluations = result.evaluations
    else:  # `minimize` may cut a generation short or skip points, so this is a mean
        population = np.ravel(result.nfev)[0] / (np.ravel(result.nit)[0] + 1)
        evaluations = np.round(population * np.arange(1, history.shape[1] + 1)).astype(int)
    if optimum is not None:  # errors that count as solved rest on a floor
        error = optimum - history if getattr(result, "maximize", False) else history - optimum
        history = np.maximum(error, solved_below(optimum))
    return Curves(evaluations, history)


def _suits_log(curves: dict[str, Curves]) -> bool:
    values = np.concatenate([history.ravel() for _, history in curves.values()])
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > 10 * values.min())


def _label(axes: Axes, optimum: float | None, logarithmic: bool) -> None:
    axes.set(xlabel="evaluations", ylabel="best value" if optimum is None else "error")
    axes.set_yscale("log" if logarithmic else "linear")
    axes.grid(axis="y", alpha=0.25)
