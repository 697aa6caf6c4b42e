"""Redraw docs/images, all or the ones named, from short runs and from docs/measurements."""

import contextlib
import json
import re
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle
from PIL import Image

import pss_functions
from pss_jax import PSS, Record, pss_run

DOCS = Path(__file__).resolve().parents[1]
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8a939c"
KEY, EVERYTHING = jax.random.key(0), Record(populations=True, regions=True)
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "pss-jax",
}


def landscape(axes, problem):
    across, up = np.linspace(problem.lower, problem.upper, 200).T
    heights = jax.vmap(jax.vmap(problem))(np.stack(np.meshgrid(across, up), axis=-1))
    extent = across[0], across[-1], up[0], up[-1]
    axes.contourf(heights, 9, extent=extent, cmap="Greys_r", alpha=0.45, zorder=0)
    axes.set(xticks=[], yticks=[], aspect="equal")
    axes.spines[:].set_visible(False)


def draw_generation(axes, run, generation):
    (low, high), x = (corner[generation] for corner in run.regions), run.populations[generation]
    axes.plot(*x.T, "o", color=BLUE, ms=3.2, mec="white", mew=0.4, clip_on=False)
    axes.add_patch(Rectangle(low, *(high - low), fill=False, color=ORANGE, lw=1.6, clip_on=False))


def narrowing():
    problem = pss_functions.get("schwefel", 2)
    run = pss_run(KEY, problem, PSS(population=40, iterations=30, alpha=0.7), record=EVERYTHING)
    figure, panels = plt.subplots(1, 4, figsize=(8, 2.25))
    for axes, generation in zip(panels, (0, 1, 12, 24), strict=True):
        landscape(axes, problem)
        draw_generation(axes, run, generation)
        axes.set_title(f"generation {generation}: best {run.history[generation]:.3g}")
    return figure


def one_generation():
    """Show the three kinds of candidate, and when η changes."""
    problem, method = pss_functions.get("rastrigin", 2, shifted=True), PSS(150, 40, alpha=0.7)
    run = pss_run(KEY, problem, method, record=EVERYTHING)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), width_ratios=(1, 1.3))
    landscape(left, problem)
    draw_generation(left, run, 1)
    left.plot(*run.populations[0, run.values[0].argmin()], "*", color=ORANGE, ms=13, mec="white")
    left.set_title("generation 1: the best point (star) and its region")

    run = pss_run(KEY, pss_functions.get("rastrigin", 10, shifted=True), method)
    generations = np.arange(1, method.iterations + 1)
    formula = (1 - method.alpha) * (1 - generations / method.iterations) / 2
    updated = np.diff(run.history, prepend=np.inf)[:-1] < 0
    used = np.minimum.accumulate(np.where(updated, formula, np.inf))
    right.plot(generations, formula, ":", color=GREY, label="Eq. 6")
    right.step(generations, used, where="post", color=ORANGE, label="η in use")
    right.plot(generations[updated], used[updated], "o", color=ORANGE, label="after an improvement")
    right.set(
        title="a run in ten variables",
        xlabel="generation i",
        ylabel="η, as a share of the box",
        ylim=0,
    )
    right.legend(frameon=False)
    return figure


def springs():
    """Run the tutorial, which ends in its figure."""
    blocks = re.findall(
        r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.S | re.M
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it saves a copy
        exec("\n".join(blocks), names := {})
    return names["figure"]


def measured(name):
    return json.loads((DOCS / "measurements" / f"{name}.json").read_text("utf-8"))


def bars(axes, values, ours, label):
    """Draw a bar for each name, the longest on top."""
    names = sorted(values, key=values.get)
    colours = [BLUE if name in ours else GREY for name in names]
    drawn = axes.barh(names, [values[name] for name in names], height=0.7, color=colours)
    axes.bar_label(drawn, fmt=label, padding=3, fontsize=8)
    axes.set_xticks([])
    axes.tick_params(length=0, labelsize=8)
    axes.spines["bottom"].set_visible(False)


def quality():
    families = measured("quality")["families"]
    figure, panels = plt.subplots(4, 3, figsize=(8, 5.6))
    for axes, family in zip(panels.flat, families, strict=True):
        bars(axes, family["scores"], ["AdaptivePSS"], "{:.0%}")
        axes.set_title("\n".join(family["label"].rsplit(", ", 1)), loc="left")
        axes.set_xlim(0, 1.2)
    return figure


def speed():
    speed_up = measured("speed")["speed_up"]
    figure, axes = plt.subplots(figsize=(8, 0.3 + 0.2 * len(speed_up)))
    bars(
        axes,
        speed_up,
        [name for name in speed_up if "sweep" in name or "pss_run" in name],
        "{:.3g}×",
    )
    return figure


def save(name, figure):
    """Landscapes would be large as SVG, so they are PNG with few colours."""
    path = DOCS / "images" / name
    if path.suffix == ".svg":
        figure.savefig(path, metadata={"Date": None, "Creator": None})
    else:
        figure.savefig(path, dpi=170)
        Image.open(path).convert("RGB").quantize(48, Image.Quantize.FASTOCTREE).save(
            path, optimize=True
        )


FIGURES = {
    "narrowing.png": narrowing,
    "one-generation.png": one_generation,
    "springs.png": springs,
    "quality.svg": quality,
    "speed.svg": speed,
}

if __name__ == "__main__":
    with plt.rc_context(STYLE):
        for name in sys.argv[1:] or FIGURES:
            save(name, FIGURES[name]())
