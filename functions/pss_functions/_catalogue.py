"""Look problems up by name."""

import dataclasses
from typing import Any

from pss_jax import Problem
from pss_jax.extend import check_whole, unknown, with_fast_math

from . import _cec2017, _engineering, _standard, concrete_beam, packing
from ._entry import Entry, Optimum

_ENTRIES: dict[str, Entry] = {
    name: entry
    for family in (_standard, _engineering, concrete_beam, packing, _cec2017)
    for name, entry in family.ENTRIES.items()
}
_MOST_VARIABLES = 10**7


def names() -> list[str]:
    """List the catalogue."""
    return list(_ENTRIES)


def get(name: str, dim: int | None = None, **options: Any) -> Problem:
    """Build a problem of the catalogue, with `dim` variables or its usual number.

    Args:
        name: one of `names()`.
        dim: the number of variables, of those that `dimensions` allows.
        **options: for a standard function, `shifted=True` moves the optimum to an unremarkable
            place in the box. For a CEC2017 function F_k, `bias=True` adds its 100k, without which
            the value is the error, and `data` is the folder of the organisers' data files.

    >>> problem = get("rastrigin", 2)
    >>> float(problem(optimum("rastrigin", 2).x))
    0.0
    """
    problem = _build(name, dim, options)[0]
    # So that it is as fast under `jax.jit(jax.vmap(problem))` as in the optimiser.
    return dataclasses.replace(problem, objective=with_fast_math(problem.objective))  # type: ignore[arg-type]


def optimum(name: str, dim: int | None = None, **options: Any) -> Optimum:
    """Give the `value` and `x` of the optimum of `get(name, dim, **options)`.

    Args:
        name, dim, options: as for `get`.
    """
    return _build(name, dim, options)[1]


def dimensions(name: str) -> tuple[int, str]:
    """Give a problem's usual number of variables, and in words the numbers that it takes.

    Args:
        name: one of `names()`.
    """
    entry = _entry(name)
    return entry.default_dim, entry.dims


def _entry(name: str) -> Entry:
    if name not in _ENTRIES:
        raise ValueError(unknown("problem", name, _ENTRIES))
    return _ENTRIES[name]


def _build(name: str, dim: int | None, options: dict[str, Any]) -> tuple[Problem, Optimum]:
    entry = _entry(name)
    dim = entry.default_dim if dim is None else check_whole("dim", dim, 1)
    if not entry.allows(dim):
        raise ValueError(f"{name} takes {entry.dims} variables, not {dim}")
    if dim > _MOST_VARIABLES:
        raise ValueError(f"dim is limited to {_MOST_VARIABLES:,}, got {dim:,}")
    for option in options:
        if option not in entry.options:
            offered = " and ".join(map(repr, entry.options)) or "none"
            raise ValueError(f"{name} has no option {option!r}; it has {offered}")
    return entry.build(dim, **options)
