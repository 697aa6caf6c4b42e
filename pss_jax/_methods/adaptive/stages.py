"""The list of stages that `AdaptivePSS` schedules."""

from ..._problem.space import Space
from .box import is_structured
from .coordinates import Coordinates
from .descent.stage import Descent, FromTheStart
from .evolution.stage import Evolution
from .stage import Stage
from .surrogate.stage import Surrogate

_SHORT_BUDGET = 200  # evaluations for each variable
_MOST_FOR_SURROGATE = 12  # variables; beyond, a quadratic has too many coefficients


def stages_for(space: Space, budget: int, optima: int) -> tuple[type[Stage], ...]:
    """Stages that take turns choose their rows in this order, and the others share the rest."""
    if optima or budget > short_budget(space):
        return Descent, Coordinates, Evolution
    return (FromTheStart, Surrogate) if space.started and not space.noisy else (Surrogate,)


def short_budget(space: Space) -> int:
    few = space.size <= _MOST_FOR_SURROGATE and not (is_structured(space) or space.gradient)
    return _SHORT_BUDGET * space.size if few else 0
