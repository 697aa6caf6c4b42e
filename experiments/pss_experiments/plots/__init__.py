"""The paper's figures, drawn from our results. Each function returns a Matplotlib figure."""

from . import _extra  # noqa: F401
from ._designs import beam, packing
from ._runs import Curves, convergence, rainclouds, targets
from ._search import populations, regions
from ._theory import probabilities

__all__ = [
    "Curves",
    "beam",
    "convergence",
    "packing",
    "populations",
    "probabilities",
    "rainclouds",
    "regions",
    "targets",
]
