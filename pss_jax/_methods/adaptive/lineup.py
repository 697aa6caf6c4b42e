"""Which stages a problem gets, and which rows of a batch each may have."""

from typing import NamedTuple

from ..._problem.space import Space
from .descent.model import is_fit
from .evolution.stage import Evolution
from .stage import Explorer
from .surrogate.stage import Surrogate

_SHORT_BUDGET, _SHORTER_BUDGET = 200, 150  # evaluations for each variable
_FEW = 6  # variables, with which descents are so cheap that they overtake the surrogate sooner
_MOST_FOR_SURROGATE = 12  # variables; beyond, a quadratic has too many coefficients
_WIDE_BATCH = 64
_PARTS = 6  # of a wide batch, of which the descents and the redraws have one each


class Lineup(NamedTuple):
    descends: bool
    explorer: type[Explorer] | None
    aside: int = 0  # the rows that descents and redraws each have in every batch; 0 for turns

    @classmethod
    def of(cls, space: Space, budget: int, rows: int, lists_optima: bool) -> "Lineup":
        if budget <= short_budget(space) and not lists_optima:
            if space.residuals is not None:
                return cls(True, None)
            return cls(space.started and not space.noisy, Surrogate)
        if space.gradient or space.residuals is not None or lists_optima:
            return cls(True, Evolution)
        if space.noisy:  # which differences seldom survive
            return cls(False, Evolution)
        # Wide batches are few, and more rows would not make up for those that a stage missed.
        is_wide = rows >= max(_WIDE_BATCH, _PARTS * (space.size + 2))
        return cls(True, Evolution, rows // _PARTS if is_wide else 0)

    @property
    def takes_turns(self) -> bool:
        """The surrogate needs every batch."""
        return self.explorer is not Surrogate and not self.aside


def short_budget(space: Space) -> int:
    """Give the budget up to which evolution would not have the time to help."""
    n = space.size
    if space.residuals is not None:
        plain = space.step is None and not (space.constrained or space.noisy)
        return _SHORT_BUDGET * n if plain and is_fit(space) else 0
    if n > _MOST_FOR_SURROGATE or space.constrained or space.categories or space.gradient:
        return 0
    return n * (_SHORT_BUDGET if n > _FEW else _SHORTER_BUDGET)
