"""Results as flat, named columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np


def table(axes: Mapping[str, int], x: Any, fields: dict[str, Any]) -> dict[str, np.ndarray]:
    """Give a row for each place along the leading `axes`, which `x` and the `fields` all have."""
    places = np.indices(tuple(axes.values()))
    numbers = {name: place.ravel() for name, place in zip(axes, places, strict=True)}

    def in_rows(tree: Any) -> Any:
        count = int(np.prod(places.shape[1:]))
        return jax.tree.map(lambda a: np.array(a).reshape(count, *a.shape[len(axes) :]), tree)

    results: dict[str, np.ndarray] = {}
    for name, field in fields.items():
        results |= flat_columns(in_rows(field), name)
    x = in_rows(x)
    named = _by_name(x)
    variables = {} if named else flat_columns(x, "x")
    for name, variable in named.items():
        is_taken = name in numbers or name in fields
        variables |= flat_columns({name: variable}, "x" if is_taken else "")
    return numbers | variables | results


def flat_columns(tree: Any, name: str) -> dict[str, np.ndarray]:
    """Give one column for each number of a stack of points."""
    if isinstance(tree, dict):
        parts = [(f"{name}[{key!r}]" if name else str(key), part) for key, part in tree.items()]
    elif isinstance(tree, np.ndarray) and tree.ndim == 1:
        return {name: tree}
    else:
        items = tree.swapaxes(0, 1) if isinstance(tree, np.ndarray) else tree
        items = items if isinstance(items, Iterable) else jax.tree.leaves(items)
        parts = [(f"{name}[{index}]", part) for index, part in enumerate(items)]
    return {key: a for label, part in parts for key, a in flat_columns(part, label).items()}


def _by_name(x: Any) -> dict[Any, Any]:
    """Give the entries of a dict, or the attributes of a named tuple or a module."""
    if isinstance(x, dict):
        return x
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(x)}
    return {path[1:]: leaf for path, leaf in leaves.items() if path.startswith(".")}
