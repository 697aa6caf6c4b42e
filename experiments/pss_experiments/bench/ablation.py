"""What each stage of AdaptivePSS adds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pss_functions._messages import require
from pss_jax import AdaptivePSS
from pss_jax.extend import Space, pytree, static

from .._tables import markdown
from .black_boxes import FAMILIES
from .everyday import PROBLEMS, our_values, peer_values, ranks
from .quality import QUICK, our_scores
from .timing import Settings

_PARTS = "nothing", "the descents", "evolution", "the redraws", "the surrogate"
_ROWS = 1, 2, 3, 5  # of `FAMILIES`


@pytree
class _Without(AdaptivePSS):
    """The rows of a stage that is left out go to the others, or else are wasted."""

    part: str = static(default="nothing")

    def _is_short(self, variables: int, constrained: bool) -> bool:
        return self.part != "the surrogate" and super()._is_short(variables, constrained)

    def _stages(self, space: Space) -> Any:
        stages = list(super()._stages(space))
        if len(stages) > 1 and self.part in _PARTS[1:4]:
            index = _PARTS.index(self.part) - 1
            stages[index] = stages[-1] if self.part == "evolution" else _idle(stages[index])
        return tuple(stages)


def _idle(stage: Any) -> Any:
    """Make a stage that wants no row, and repeats the best point in any that it is given."""

    def proposal(self: Any, state: Any, box: Any) -> Any:
        x, logarithmic, wanted = proposed = stage.proposal(state, box)
        return type(proposed)(0 * x + state.best.x[None], logarithmic & False, wanted & False)

    return type("Idle", (type(stage),), {"proposal": proposal})(stage.population)


def ablation(settings: Settings) -> Iterator[str]:
    require("cocoex", "quality")
    families = [QUICK] if settings.quick else [FAMILIES[row] for row in _ROWS]
    rows = []
    for part in _PARTS[:2] if settings.quick else _PARTS:
        method = _Without(part=part)
        shortened = (f._replace(instances=f.instances[:2], repeats=2) for f in families)
        rows.append([part, *(f"{our_scores(method, f).mean():.0%}" for f in shortened)])
        if not settings.quick:
            rows[-1].append(f"{_everyday_rank(method, settings):.2f}")
    labels = [family.label for family in families] + ["everyday, mean rank"] * (not settings.quick)
    yield markdown(["without", *labels], rows)


def _everyday_rank(method: AdaptivePSS, settings: Settings) -> float:
    medians = []
    for problem in PROBLEMS:
        if not problem.convex and not problem.held_out:
            peers = (peer_values(peer, problem, settings.keep) for peer in ("ARRDE", "BiteOpt"))
            medians.append([np.median(runs) for runs in (our_values(method, problem), *peers)])
    return float(ranks(np.array(medians))[:, 0].mean())
