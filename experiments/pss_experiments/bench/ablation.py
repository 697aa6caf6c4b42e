"""What each stage of AdaptivePSS adds."""

import functools
from collections.abc import Iterator
from typing import Any

from pss_functions._messages import require
from pss_jax import AdaptivePSS
from pss_jax.extend import Space, pytree, static

from .._tables import markdown
from .black_boxes import FAMILIES
from .quality import QUICK, our_scores
from .timing import Settings

_PARTS = "nothing", "the descents", "evolution", "the redraws", "the surrogate"
_ROWS = 1, 2, 3, 5, 6  # of `FAMILIES`


@pytree
class _Without(AdaptivePSS):
    """The rows of a stage that is left out go to the others, or else are wasted."""

    part: str = static(default="nothing")

    def _is_short(self, variables: int, structured: bool) -> bool:
        return self.part != "the surrogate" and super()._is_short(variables, structured)

    def _stages(self, space: Space) -> Any:
        stages = list(super()._stages(space))
        if len(stages) > 1 and self.part == "evolution":
            stages[1] = stages[-1]  # it has most of the rows, so the redraws take its place
        elif len(stages) > 1 and self.part in ("the descents", "the redraws"):
            index = _PARTS.index(self.part) - 1
            stages[index] = _idle(type(stages[index]))(self.population)
        return tuple(stages)


@functools.cache
def _idle(kind: Any) -> Any:
    """Make a kind of stage that wants no row, and repeats the best point in any that it gets."""

    def proposal(self: Any, state: Any, box: Any) -> Any:
        x, logarithmic, wanted = proposed = kind.proposal(self, state, box)
        return type(proposed)(0 * x + state.best.x[None], logarithmic & False, wanted & False)

    return pytree(type("Idle", (kind,), {"proposal": proposal}))


def ablation(settings: Settings) -> Iterator[str]:
    require("cocoex", "quality")
    families = [QUICK] if settings.quick else [FAMILIES[row] for row in _ROWS]
    rows = []
    for part in _PARTS[:2] if settings.quick else _PARTS:
        method = _Without(part=part)
        shortened = (f._replace(instances=f.instances[:2], repeats=2) for f in families)
        rows.append([part, *(f"{our_scores(method, f).mean():.0%}" for f in shortened)])
    yield markdown(["without", *(family.label for family in families)], rows)
