"""Drawings of the engineering designs."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pss_functions import concrete_beam as rc
from pss_functions.packing import outlines
from pss_jax import Problem


def beam(x: dict[str, Any]) -> Figure:
    """Draw a design of `concrete_beam` from the side, with its depth exaggerated.

    Args:
        x: the design, such as a result's `x`.
    """
    size = {kind: np.asarray(value) for kind, value in rc.diameters(x).items()}
    spans, height = np.array(rc.SPANS) / 1000, float(x["height"])
    supports = np.cumsum([0, *spans])
    figure, axes = plt.subplots(figsize=(8, 2.8), layout="constrained")
    axes.add_patch(Rectangle((0, 0), supports[-1], height, facecolor="0.93", edgecolor="0.3"))
    axes.plot(supports, np.full(4, -0.06 * height), "^", color="0.3", ms=10)
    axes.plot(supports[[0, -1]], [0.93 * height] * 2, color="C2", lw=1.2)

    def bars(start: float, end: float, level: float, note: float, text: str, color: str) -> None:
        axes.plot([start, end], [level * height] * 2, color=color, lw=2.5)
        axes.text((start + end) / 2, note * height, text, color=color, ha="center", va="center")

    for i, (start, span) in enumerate(zip(supports, spans, strict=False)):
        label = f"{x['bottom_count'][i]:.0f} Ø{size['bottom'][i]:.0f}"
        bars(start + 0.1, start + span - 0.1, 0.08, -0.13, label, "C0")
        edges, spacings = (
            start + span * np.array(rc.ZONE_EDGES),
            np.asarray(x["stirrup_spacing"][i]),
        )
        for left, right, spacing in zip(edges, edges[1:], spacings, strict=False):
            places = np.arange(left + spacing / 2000, right, spacing / 1000)
            axes.vlines(places, 0.05 * height, 0.95 * height, color="0.55", lw=0.6)
        note = f"Ø{size['stirrup'][i]:.0f} at {' / '.join(f'{s:.0f}' for s in spacings)}"
        axes.text(start + span / 2, -0.32 * height, note, color="0.35", ha="center", va="center")
    for i, support in enumerate(supports[1:-1]):
        left, right = rc.TOP_REACH * spans[i : i + 2]
        label = f"{x['top_count'][i]:.0f} Ø{size['top'][i]:.0f}"
        bars(support - left, support + right, 0.87, 1.11, label, "C3")
    axes.text(0, 1.11 * height, f"hangers 2 Ø{size['hanger']:.0f}", color="C2", va="center")
    title = f"{float(x['width']):.0f} × {height:.0f} mm, {float(rc.mass(x)):,.0f} kg"
    axes.set(
        title=title, xlabel="m", xticks=supports, yticks=[], ylim=(-0.45 * height, 1.25 * height)
    )
    axes.spines[["left", "right", "top"]].set_visible(False)
    return figure


def packing(problem: Problem, x: dict[str, Any]) -> Figure:
    """Draw the pieces of a packing problem in their container.

    Args:
        problem: from `pss_functions.packing.problem`.
        x: the layout, such as a result's `x`.
    """
    pieces, (length, height) = outlines(problem, x), problem.upper["position"][0]
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    axes.add_patch(Rectangle((0, 0), length, height, fill=False, edgecolor="0.3"))
    for corners in pieces:
        axes.fill(*corners.T, alpha=0.7, edgecolor="0.2", lw=0.8)
    used = max(corners[:, 0].max() for corners in pieces)
    axes.axvline(used, color="C3", linestyle=":")
    axes.set(aspect="equal", title=f"length used: {used:.4g}")
    return figure
