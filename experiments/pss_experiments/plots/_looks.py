"""A look of its own for each method, which also survives printing in grey."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, for the colour-blind. The three lengths share no factor, so 231 methods
# go by before a look comes again.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"
_MARKERS = "os^DvP<X>*h"
_DASHES = "-", "--", "-."
_MARKERS_ON_A_LINE = 6
_LONGEST_LABEL = 80
_LEGEND_WIDTH = 72  # characters


class Look(NamedTuple):
    color: str
    marker: str
    linestyle: str


def look(index: int) -> Look:
    return Look(*(choices[index % len(choices)] for choices in (_COLOURS, _MARKERS, _DASHES)))


def curve(axes: Axes, index: int, x: Any, y: Any, **options: Any) -> Any:
    """Draw a method's line, with a few markers set apart from those of the others."""
    along = np.log(x) if axes.get_xscale() == "log" else np.asarray(x)
    shares = (np.arange(_MARKERS_ON_A_LINE) + 1 - index % 5 / 5) / _MARKERS_ON_A_LINE
    marked = np.searchsorted(along, along[0] + shares * np.ptp(along)).clip(max=len(x) - 1)
    return axes.plot(x, y, **look(index)._asdict(), ms=5, markevery=marked.tolist(), **options)[0]


def panel() -> tuple[Figure, Axes]:
    return plt.subplots(figsize=(6, 3.6), layout="constrained")


def legend(figure: Figure, marks: Sequence[Any], labels: Iterable[str]) -> None:
    """Put the legend under the axes, where it hides nothing, and make room for it."""
    texts = [_printable(label) for label in labels]
    if not any(texts):
        return
    columns = min(max(_LEGEND_WIDTH // (max(map(len, texts)) + 7), 1), len(texts))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(texts) // columns))
    options: Any = {"ncols": columns, "fontsize": "small", "frameon": False, "handlelength": 3}
    box = figure.legend(marks, ["label"] * len(marks), loc="outside lower center", **options)
    # Labels are the user's text: neither mathematics nor hidden by a leading underscore.
    for text, label in zip(box.get_texts(), texts, strict=True):
        text.set(text=label, parse_math=False)


def _printable(label: object) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(label))
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[-half:]}"
