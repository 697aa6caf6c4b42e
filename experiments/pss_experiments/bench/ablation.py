"""What each stage of AdaptivePSS adds."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pss_jax import AdaptivePSS
from pss_jax.extend import Space, pytree, require, static

from .._tables import markdown
from .black_boxes import FAMILIES
from .quality import QUICK, our_scores
from .timing import Settings

_PARTS = "nothing", "the descents", "evolution", "the surrogate"
_ROWS = 1, 2, 3, 5, 6  # of `FAMILIES`


@pytree
class _Without(AdaptivePSS):
    part: str = static(default="nothing")

    def _lineup(self, space: Space) -> Any:
        method = self.with_budget(2**30) if self.part == "the surrogate" else self
        lineup = AdaptivePSS._lineup(dataclasses.replace(method, batch=self.population), space)
        if self.part == "the descents":
            return lineup._replace(descends=False)
        return lineup._replace(explorer=None) if self.part == "evolution" else lineup


def ablation(settings: Settings) -> Iterator[str]:
    require("cocoex", "quality")
    families = [QUICK] if settings.quick else [FAMILIES[row] for row in _ROWS]
    rows = []
    for part in _PARTS[:2] if settings.quick else _PARTS:
        method = _Without(part=part)
        shortened = (f._replace(instances=f.instances[:2], repeats=2) for f in families)
        rows.append([part, *(f"{our_scores(method, f).mean():.0%}" for f in shortened)])
    yield markdown(["without", *(family.label for family in families)], rows)
