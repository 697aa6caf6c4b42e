"""Bring the arrays of an earlier checkpoint up to date."""

import numpy as np

Arrays = dict[str, np.ndarray]
_ADAPTIVE_MARK = ".sample.cut"  # in version 1, the memory of an AdaptivePSS alone has this leaf


def population_in_version_1(stored: Arrays) -> int | None:
    """Give the population of a lone AdaptivePSS. Every other method's repr states its own."""
    rows = stored.get("state.memory" + _ADAPTIVE_MARK)
    return None if rows is None else len(rows)


def from_version_1(stored: Arrays, fresh: Arrays) -> Arrays:
    """Add the equalities' tolerance, and give each AdaptivePSS the memory of a fresh start.

    Its old memory describes stages that it no longer has. It begins again from the best point.
    """
    memories = [
        name.removesuffix(_ADAPTIVE_MARK) for name in stored if name.endswith(_ADAPTIVE_MARK)
    ]
    renewed = "state.space.tolerance", *memories
    return stored | {name: leaf for name, leaf in fresh.items() if name.startswith(renewed)}
