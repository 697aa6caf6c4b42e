"""What each part of AdaptivePSS adds."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from pss_functions._messages import require
from pss_jax import AdaptivePSS
from pss_jax.extend import pytree

from .._tables import markdown
from .ask_and_tell import least_errors
from .black_boxes import FAMILIES, BlackBox, score
from .quality import QUICK, our_scores
from .timing import Settings

_NO_TURNS: dict[str, float] = dict.fromkeys(
    [
        "opening",
        "last_turn",
        "surrogate_opening",
        "trailing_rate",
        "fruitless_rate",
        "leading_rate",
        "constrained_rate",
        "rough_rate",
    ],
    0,
)
_ABLATIONS: dict[str, dict[str, float]] = {
    "nothing": {},
    "the local stage": _NO_TURNS,
    "the global stage": {"opening": 1e9, "surrogate_opening": 1e9},
    "basin hopping": {"hop_share": 0},
    "giving up hopeless descents": {"descent_hope": 1e30},
    "descents that move integers": {"relaxed_patience": 0},
    "descents from neighbouring integers": {"neighbour_share": 0},
    "the augmented Lagrangian": {"penalty": 0},
    "the logarithmic view": {"logarithmic": 0},
    "scouts": {"scouts": 0, "lucky_share": 0, "stepped_scouts": 0, "scan_draws": 0},
    "the scan of separable functions": {"scan_draws": 0},
    "the slow pace": {"pace": 100},
    "restarts anywhere": {"far_share": 0},
}
_RUNS, _BUDGET = 10, 10_000


@pytree
class _Retuned(AdaptivePSS):
    """Its constants are leaves, so all ablations share one program."""

    _tuning: Any = AdaptivePSS._tuning


def ablation(settings: Settings) -> Iterator[str]:
    require("cocoex", "quality")
    families = [QUICK] if settings.quick else [FAMILIES[row] for row in (1, 2, 3, 5)]
    boxes = {} if settings.quick else _practical()
    rows = []
    for part, changes in _ABLATIONS.items():
        method = _Retuned(
            _BUDGET, _tuning=jax.tree.map(float, AdaptivePSS._tuning._replace(**changes))
        )
        scores = [
            our_scores(method, family._replace(instances=family.instances[:2], repeats=2))
            for family in families
        ]
        scores += [
            score(least_errors(method, [box] * _RUNS, range(_RUNS))) for box in boxes.values()
        ]
        rows.append([part, *(f"{column.mean():.0%}" for column in scores)])
    yield markdown(["without", *(family.label for family in families), *boxes], rows)


def _practical() -> dict[str, BlackBox]:
    """Make three problems of kinds that the suites lack. The least value of each is 0."""
    rng = np.random.default_rng(0)
    times, truth = np.geomspace(1e-2, 1e5, 40), np.array([3, 2e-4, 0.05, 7, 0.002])

    def decays(p: np.ndarray) -> np.ndarray:
        return np.log(p[0] * np.exp(-p[1] * times) + p[2] / (1 + p[3] * times) + p[4] + 1e-30)

    kinks, corner = rng.normal(size=(5, 5)), rng.uniform(-3, 3, 5)
    sizes, packing = (
        np.array([7, 12, 19, 31, 43, 57, 71, 95]),
        rng.integers(0, 3, 8) * rng.integers(1, 6, 8),
    )
    surcharges = np.where(packing > 0, 0, rng.uniform(1, 9, 8))
    five = np.ones(5)
    return {
        "a fit in wide bounds": BlackBox(
            lambda p: np.sum((decays(p) - decays(truth)) ** 2), 0 * five, 1e6 * five, 0, five < 0
        ),
        "kinks and an equality": BlackBox(
            lambda x: np.sum(abs(kinks @ (x - corner))),
            -5 * five,
            5 * five,
            0,
            five < 0,
            equalities=lambda x: np.array([x @ x - corner @ corner]),
        ),
        "an integer equality": BlackBox(
            lambda x: surcharges @ x,
            np.zeros(8),
            np.full(8, 20.0),
            0,
            sizes > 0,
            equalities=lambda x: np.array([sizes @ (x - packing)]),
        ),
    }
