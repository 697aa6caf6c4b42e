"""The list of stages that `AdaptivePSS` schedules."""

from ..._problem.space import Space
from .box import is_structured
from .coordinates import Coordinates
from .descent.model import MOST_FOR_MATRIX
from .descent.stage import Descent, FromTheStart
from .evolution.stage import Evolution
from .stage import Stage
from .surrogate.stage import Surrogate

_SHORT_BUDGET, _SHORTER_BUDGET = 200, 150  # evaluations for each variable
_FEW = 6
_MOST_FOR_SURROGATE = 12  # variables; beyond, a quadratic has too many coefficients


def stages_for(space: Space, budget: int, optima: int) -> tuple[type[Stage], ...]:
    """Stages that take turns choose their rows in this order, and the others share the rest."""
    if optima or budget > short_budget(space):
        return Descent, Coordinates, Evolution
    if space.residuals is not None:
        return Descent, Coordinates
    return (FromTheStart, Surrogate) if space.started and not space.noisy else (Surrogate,)


def short_budget(space: Space) -> int:
    """Give the budget up to which evolution would not have the time to help."""
    n = space.size
    if space.residuals is not None:
        plain = space.step is None and not (space.constrained or space.noisy)
        return _SHORT_BUDGET * n if plain and n <= MOST_FOR_MATRIX else 0
    if n > _MOST_FOR_SURROGATE or is_structured(space) or space.gradient:
        return 0
    # With few variables, descents are so cheap that they overtake the surrogate sooner.
    return n * (_SHORT_BUDGET if n > _FEW else _SHORTER_BUDGET)
