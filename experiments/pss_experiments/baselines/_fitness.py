"""One number for each point, for the rivals that know nothing of constraints or failures."""

from typing import Any

_INFEASIBLE, _FAILED = 1e15, 1e18  # whose squares float32 still holds


def fitness(value: Any, violation: Any, xp: Any) -> Any:
    """Rank as the feasibility rules do. `value` is to be minimised, and infinite if it failed."""
    if violation is None:
        return xp.where(value < xp.inf, value, _FAILED)
    penalised = xp.where(violation > 0, _INFEASIBLE * (1 + xp.log1p(violation)), value)
    return xp.minimum(penalised, _FAILED)
