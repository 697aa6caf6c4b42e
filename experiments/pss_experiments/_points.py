"""A problem's variables by name, for printing and for CSV files."""

import json
import textwrap
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from pss_jax import Problem

_WIDTH = 80  # of the column of numbers
_MOST_IN_FULL = 4  # numbers of an array, where fewer digits are allowed
_MOST_PRINTED = 100  # numbers of one array; --json gives them all


def names(x: Any) -> list[str]:
    """Name each number of one point, in the order in which it is flattened.

    >>> names({"rate": 0.1, "size": np.ones(2)}), names(np.ones(2))
    (['rate', 'size[0]', 'size[1]'], ['x[0]', 'x[1]'])
    """
    return [
        f"{name}{list(index) if index else ''}"
        for name, leaf in _named_leaves(x)
        for index in np.ndindex(np.shape(leaf))
    ]


def leaf_names(x: Any) -> list[str]:
    return [name for name, _ in _named_leaves(x)]


def choice_text(choice: Any) -> str:
    """Name a category's choice, which may be a function or a class, as `--x0` takes it."""
    return str(getattr(choice, "__name__", choice))


def readable(problem: Problem, x: Any) -> Any:
    """Put one point in the order written, with each category's choice for its index."""
    if problem.names is None:
        return x
    point = OrderedDict((name, x[name]) for name in problem.names)  # which JAX does not sort
    for name, choices in (problem.categories or {}).items():
        choice = choices[int(x[name])]
        point[name] = choice if type(choice) in (int, float, bool) else choice_text(choice)
    return point


def as_json(problem: Problem, x: Any) -> Any:
    def plain(part: Any) -> Any:
        if isinstance(part, dict):
            return {str(name): plain(inner) for name, inner in part.items()}
        if jax.tree_util.all_leaves([part]):
            return np.asarray(part).tolist()
        return list(map(plain, part if isinstance(part, list | tuple) else jax.tree.leaves(part)))

    return plain(readable(problem, x))


def json_text(facts: dict[str, Any]) -> str:
    """JSON has no infinity and no NaN. Those are null, but in a point they are written as text."""
    x = json.loads(json.dumps(facts["x"]), parse_constant=lambda name: str(float(name)))
    return json.dumps(json.loads(json.dumps(facts), parse_constant=lambda name: None) | {"x": x})


def lines(x: Any, most: int, digits: int | None = None) -> list[str]:
    """Write `most` of each array, by default with every digit, so that it can be typed in again."""
    written = []
    for name, leaf in _named_leaves(x):
        if isinstance(leaf, str):
            written.append(f"{name} = {leaf}")
            continue
        shown = np.ravel(leaf)[:most]
        if digits and np.size(leaf) > _MOST_IN_FULL:
            shown = np.array([v if v % 1 == 0 else float(f"{v:.{digits}g}") for v in shown])
        numbers = [str(number).removesuffix(".0") for number in shown]
        if np.size(leaf) > most:
            numbers.append(f"... {np.size(leaf) - most:,} more")
        written.append(f"{name} = " + (f"[{', '.join(numbers)}]" if np.ndim(leaf) else numbers[0]))
    return written


def labelled(label: str, problem: Problem, x: Any, digits: int | None = None) -> str:
    """Write a point for the terminal, in a column beside its label."""
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="     ", break_long_words=False).wrap
    written = lines(readable(problem, x), _MOST_PRINTED, digits)
    rows = (row for line in written for row in wrap(line))
    return f"{label:9}" + f"\n{'':9}".join(rows)


def _named_leaves(x: Any) -> list[tuple[str, Any]]:
    named = []
    for path, leaf in jax.tree.leaves_with_path(x):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
        named.append((f"x.{name}".rstrip(".") if unnamed else name, leaf))
    return named
