"""What each stage of AdaptivePSS adds."""

from collections.abc import Iterator
from typing import Any

from pss_jax import AdaptivePSS
from pss_jax.extend import Space, pytree, require, static

from .._tables import markdown
from .black_boxes import FAMILIES
from .quality import QUICK, our_scores
from .timing import Settings

_PARTS = {
    "nothing": None,
    "the descents": "Descent",
    "evolution": "Evolution",
    "the redraws": "Coordinates",
    "the surrogate": "Surrogate",
}
_ROWS = 1, 2, 3, 5, 6  # of `FAMILIES`


@pytree
class _Without(AdaptivePSS):
    part: str = static(default="nothing")

    def _stages(self, space: Space) -> Any:
        method = self.with_budget(2**30) if self.part == "the surrogate" else self
        horizon: Any = {"population": self.population, "generations": self._generations}
        stages = [type(stage)(**horizon) for stage in AdaptivePSS._stages(method, space)]
        return [stage for stage in stages if type(stage).__name__ != _PARTS[self.part]]


def ablation(settings: Settings) -> Iterator[str]:
    require("cocoex", "quality")
    families = [QUICK] if settings.quick else [FAMILIES[row] for row in _ROWS]
    rows = []
    for part in list(_PARTS)[:2] if settings.quick else _PARTS:
        method = _Without(part=part)
        shortened = (f._replace(instances=f.instances[:2], repeats=2) for f in families)
        rows.append([part, *(f"{our_scores(method, f).mean():.0%}" for f in shortened)])
    yield markdown(["without", *(family.label for family in families)], rows)
