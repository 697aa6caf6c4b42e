"""Variables as the flags of `pss-jax minimize` state them, and as `--x0` gives them values."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from pss_jax import Problem
from pss_jax.extend import unknown

from . import _points
from ._loading import variables
from ._solving import is_jitted

_MOST_SHOWN = 6  # names in an error


def named(function: Callable[..., Any], stated: list[tuple[str, list[str]]]) -> Problem:
    """Make the box of `--variable NAME LOW HIGH` and `--categories NAME CHOICE ...`."""
    names, lower, upper, categories = [], {}, {}, {}
    for flag, (name, *words) in stated:
        if name in names:
            raise ValueError(f"the variable {name} is stated twice")
        names.append(name)
        if flag == "--categories":
            categories[name] = _choices(words)
        else:
            lower[name], upper[name] = (_number(f"{flag} {name}", word) for word in words)

    def objective(x: Any) -> Any:  # as from `minimize`: the order written, and the choices
        return function({n: categories[n][int(x[n])] if n in categories else x[n] for n in names})

    if is_jitted(function) and not categories:
        objective = jax.jit(objective)
    return Problem(objective, lower, upper, categories=categories, names=tuple(names))


def _choices(words: list[str]) -> list[Any]:
    """Read choices as numbers if all of them are."""
    for kind in int, float:
        with contextlib.suppress(ValueError):
            return list(map(kind, words))
    return words


def with_scales(
    box: Problem,
    integer: list[str] | None,
    log: list[str] | None,
    step: list[list[str]] | None,
    maximize: bool,
) -> Problem:
    """Apply the flags, which pick variables by name, or by number if they have no names."""
    names, size = box.names, variables(box)

    def place(flag: str, word: str) -> int:
        if names is not None:
            if word not in names:
                raise ValueError(f"{flag}: " + unknown("variable", word, names))
            if word in (box.categories or ()):
                raise ValueError(f"{flag} is for numbers, but {word} has categories")
            return names.index(word)
        try:
            if (index := float(word)).is_integer() and 0 <= index < size:
                return int(index)
            advice = ""
        except ValueError:
            advice = "; for names, use --variable NAME LOW HIGH instead of --bounds"
        raise ValueError(f"{flag} counts variables from 0 to {size - 1}, got {word}{advice}")

    def per_variable(flag: str, given: dict[str, Any], default: Any) -> Any:
        values = np.full(size, default)
        for word, value in given.items():
            values[place(flag, word)] = value
        return values if names is None else dict(zip(names, values, strict=True))

    scales: dict[str, Any] = {"categories": box.categories, "names": names}
    for option, words in {"integer": integer, "log": log}.items():
        if words is not None:
            scales[option] = per_variable(f"--{option}", dict.fromkeys(words, True), not words)
    if step:
        sizes = {word: _number("--step", spacing) for word, spacing in step}
        scales["step"] = per_variable("--step", sizes, 0.0)
    return Problem(box.objective, box.lower, box.upper, maximize=maximize, **scales)


def start(problem: Problem, words: list[str], is_users: bool) -> Any:
    """Read one `--x0`: `name=value` words, or values in the order that the user wrote."""
    paths, structure = jax.tree.flatten_with_path(problem.lower)
    labels = _points.names(problem.lower)
    ends = np.cumsum([np.size(leaf) for _, leaf in paths])
    places = np.split(np.arange(len(labels)), ends[:-1])  # of each leaf's numbers
    leaves = dict(zip(_points.leaf_names(problem.lower), places, strict=True))

    if any("=" in word for word in words):
        values = _by_name(words, labels, leaves)
    else:
        order = _written_order([path for path, _ in paths], problem.names if is_users else None)
        if order is None:
            raise ValueError(
                "--x0 cannot know the order of these variables, so name each value, as in"
                f" --x0 {_template(list(leaves))}"
            )
        if len(words) != len(labels):
            wanted = f"{len(labels)} value" + "s" * (len(labels) > 1)
            raise ValueError(f"--x0 needs {wanted}, got {len(words)}")
        values = dict(zip(np.concatenate([places[i] for i in order]).tolist(), words, strict=True))
    choices = {str(name): given for name, given in (problem.categories or {}).items()}
    point = np.array([_value(name, values[i], choices.get(name)) for i, name in enumerate(labels)])
    shapes = (np.shape(leaf) for _, leaf in paths)
    return jax.tree.unflatten(structure, map(np.reshape, np.split(point, ends[:-1]), shapes))


def _value(name: str, word: str, choices: Sequence[Any] | None) -> float:
    """Read a number, or find the index of a choice."""
    if choices is None:
        return _number(f"--x0 {name}", word.strip("[]"))
    texts = list(map(_points.choice_text, choices))
    if word in texts:
        return texts.index(word)
    with contextlib.suppress(ValueError):
        return choices.index(float(word))  # 1e-3 for 0.001
    raise ValueError(f"--x0 {name}: " + unknown("choice", word, texts))


def _written_order(paths: list[Any], names: Any) -> list[int] | None:
    """Put the leaves in the user's order. JAX sorts dicts; `names` tells only the outer's."""
    inner = [key for path in paths for key in path[names is not None :]]
    if any(isinstance(key, jax.tree_util.DictKey) for key in inner):
        return None
    leaves = range(len(paths))
    return sorted(leaves, key=lambda i: names.index(paths[i][0].key)) if names else list(leaves)


def _by_name(words: list[str], labels: list[str], leaves: dict[str, Any]) -> dict[int, str]:
    """Find the text of each number. An array takes one for all its entries, or one for each."""
    known = {label.replace(" ", ""): [i] for i, label in enumerate(labels)} | leaves
    values: dict[int, str] = {}
    for word in words:
        cuts = [i for i, character in enumerate(word) if character == "="]
        if not cuts:
            raise ValueError(f"--x0 takes name=value for every variable or for none, got {word}")
        cut = next((i for i in cuts if word[:i] in known), cuts[0])  # a name may hold a "="
        name, text = word[:cut], word[cut + 1 :]
        if name not in known:
            raise ValueError("--x0: " + unknown("variable", name, known))
        place = known[name]
        texts = text.split(",") if len(place) > 1 else [text]
        if len(texts) not in (1, len(place)):
            raise ValueError(f"--x0 {name} needs 1 or {len(place)} numbers, got {len(texts)}")
        if not values.keys().isdisjoint(place):
            raise ValueError(f"--x0 gives {name} twice; repeat --x0 itself for another point")
        values.update(zip(place, texts * (len(place) // len(texts)), strict=True))
    if missing := [label.replace(" ", "") for i, label in enumerate(labels) if i not in values]:
        raise ValueError(f"--x0 lacks {_template(missing)}")
    return values


def _template(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN:,} more" * (len(names) > _MOST_SHOWN)
    return " ".join(f"{name}=..." for name in names[:_MOST_SHOWN]) + more


def _number(where: str, word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise ValueError(f"{where} needs a number, got {word!r}") from None
