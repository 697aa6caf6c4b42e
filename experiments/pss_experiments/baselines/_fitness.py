"""One number for each point, for the rivals that know nothing of constraints or failures."""

from typing import Any

_LINEAR = 1e9  # units; beyond this values grow by their logarithm, and so stay below the next
_INFEASIBLE = 1e13  # times a logarithm, which leaves a number whose square float32 holds


def unit_of(values: Any, xp: Any) -> Any:
    """Measure how the first generation's values differ, whatever their scale and their outliers."""
    finite = xp.isfinite(values)
    known = xp.where(finite, values, xp.finfo(values.dtype).max) / 2
    gaps = xp.where(finite, known - known.min(), 0)
    count = xp.sum(gaps > 0)
    lower_quartile = xp.sort(xp.where(gaps > 0, gaps, xp.inf))[count // 4]
    level = xp.where(finite.any() & (known.min() != 0), abs(known.min()), 1)
    return xp.where(count > 0, lower_quartile, level)


def fitness(value: Any, violation: Any, unit: Any, xp: Any) -> Any:
    """Rank as the feasibility rules do. `value` is to be minimised, and infinite if it failed."""
    limits = xp.finfo(value.dtype)

    def log(size: Any) -> Any:
        return xp.log(xp.clip(size, limits.tiny, limits.max))

    excess = log(abs(value)) - log(unit) - xp.log(xp.asarray(_LINEAR, value.dtype))
    near = xp.where(excess > 0, 0, xp.nan_to_num(value)) / unit
    scaled = xp.where(excess > 0, xp.sign(value) * _LINEAR * (1 + excess), near)
    scaled = xp.where(value < xp.inf, scaled, _INFEASIBLE / 2)
    if violation is None:
        return scaled
    return xp.where(violation > 0, _INFEASIBLE * (1 + log(violation) - log(limits.tiny)), scaled)
