"""The paper's figures, drawn from our results. Each function returns a Matplotlib figure."""

from pss_jax._backend.checks import require

require("matplotlib", "plot")

from ._designs import beam, packing  # noqa: E402
from ._runs import Curves, convergence, rainclouds  # noqa: E402
from ._search import populations, regions  # noqa: E402
from ._theory import probabilities  # noqa: E402

__all__ = [
    "Curves",
    "beam",
    "convergence",
    "packing",
    "populations",
    "probabilities",
    "rainclouds",
    "regions",
]
