"""Fit the arrays of a checkpoint to a later format or a larger budget."""

import numpy as np

Arrays = dict[str, np.ndarray]
_ADAPTIVE_MARK = ".sample.cut"  # in version 1, the memory of an AdaptivePSS alone has this leaf
_SURROGATE_MARK = ".local.archive.x"


def population_in_version_1(stored: Arrays) -> int | None:
    """Give the population of a lone AdaptivePSS. Every other method's repr states its own."""
    rows = stored.get("state.memory" + _ADAPTIVE_MARK)
    return None if rows is None else len(rows)


def from_version_1(stored: Arrays, fresh: Arrays) -> Arrays:
    """Add the equalities' tolerance, and give each AdaptivePSS the memory of a fresh start.

    Its old memory describes stages that it no longer has. It begins again from the best point.
    """
    return _renewed(stored, fresh, "state.space.tolerance", *_owners(stored, _ADAPTIVE_MARK))


def for_larger_budget(stored: Arrays, fresh: Arrays) -> Arrays:
    """Likewise renew each AdaptivePSS whose budget has grown too large for its surrogate."""
    outgrown = _owners(stored, _SURROGATE_MARK) - _owners(fresh, _SURROGATE_MARK)
    return _renewed(stored, fresh, *outgrown)


def _owners(arrays: Arrays, leaf: str) -> set[str]:
    return {name.removesuffix(leaf) for name in arrays if name.endswith(leaf)}


def _renewed(stored: Arrays, fresh: Arrays, *prefixes: str) -> Arrays:
    return stored | {name: leaf for name, leaf in fresh.items() if name.startswith(prefixes)}
