"""Variables with names: options that name only some of them, and categories."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._backend.checks import hint, is_traced
from .._backend.key_order import KeyOrder, key_order


class Categories(dict[Any, tuple[Any, ...]]):
    """Each categorical variable's choices. A program depends only on how many there are."""

    @classmethod
    def checked(cls, given: Any) -> "Categories":
        if not isinstance(given := given or {}, Mapping):
            raise TypeError(f"categories must be a dict from a name to its choices, got {given!r}")
        for name, choices in given.items():
            if isinstance(choices, str | set) or not isinstance(choices, Iterable):
                raise TypeError(f"categories[{name!r}] must be a list of choices, got {choices!r}")
        categories = cls({name: tuple(choices) for name, choices in given.items()})
        for name in (name for name, choices in categories.items() if not choices):
            raise ValueError(f"categories[{name!r}] has no choices")
        return categories

    def added_to(self, lower: Any, upper: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """Give the bounds with those of each category's index."""
        if not isinstance(lower, Mapping) or not isinstance(upper, Mapping):
            raise TypeError("categories have names, so the bounds must be dicts, if empty ones")
        first, last = dict.fromkeys(self, 0), {name: len(self[name]) - 1 for name in self}
        for name in self.keys() & lower.keys():
            given: Any = lower[name], upper.get(name)
            if not is_traced(given) and not np.array_equal(given, (0, last[name])):
                raise ValueError(f"{name!r} is among the categories, so it takes no bounds")
        return _like(lower, {**lower, **first}), _like(lower, {**upper, **last})

    def leaves(self, lower: Any) -> tuple[bool, ...]:
        """Mark the leaves of the bounds that are a category's index."""
        paths = jax.tree.leaves_with_path(lower)
        return tuple(bool(self and path and path[0].key in self) for path, _ in paths)

    def places(self, lower: Any) -> tuple[int, ...]:
        """Give the categories' places among the flat variables."""
        sizes = [np.size(leaf) for leaf in jax.tree.leaves(lower)]
        return tuple(np.flatnonzero(np.repeat(self.leaves(lower), sizes)).tolist())

    def _counts(self) -> frozenset[tuple[Any, int]]:
        return frozenset((name, len(choices)) for name, choices in self.items())

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, Categories):
            return self._counts() == other._counts()
        return super().__eq__(other)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self._counts())


@jax.tree_util.register_pytree_with_keys_class
class InOrder(dict[Any, Any]):
    """Bounds whose variables stay in the order written, where JAX would sort a dict's."""

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), leaf) for name, leaf in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], leaves: Any) -> "InOrder":
        return cls(zip(names, leaves, strict=True))


def _like(lower: Any, entries: dict[Any, Any]) -> dict[Any, Any]:
    return InOrder(entries) if isinstance(lower, InOrder) else entries


def written_order(lower: Any, names: Any, known: KeyOrder) -> KeyOrder:
    """Give the order of each dict in the bounds. A copy's are sorted, so it brings what it knew."""
    earlier = dict(known) | {"": names or ()}
    return tuple(
        (path, tuple(earlier[path]) if {*earlier.get(path, [])} == {*keys} != set() else keys)
        for path, keys in sorted(key_order(lower), key=lambda entry: entry[0])
    )


def for_every_name(option: str, given: Any, lower: Any) -> Any:
    """Spell out a name, a list of names, or a dict with only some, for each variable in `lower`."""
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        if names and option == "step":
            raise TypeError(f"step must give each name its spacing, in a dict, got {given!r}")
        if names and not isinstance(lower, Mapping):
            raise TypeError(f"{option} has the names {given!r}, but the bounds are not a dict")
        given = dict.fromkeys(names, True) or None
    if not isinstance(lower, dict) or type(given) is not dict:
        return given
    require_known(option, given, lower)
    return _like(lower, {name: given.get(name, False) for name in lower})


def require_known(option: str, given: Mapping[Any, Any], lower: Mapping[Any, Any]) -> None:
    for name in given.keys() - lower.keys():
        advice = hint(name, map(str, lower))
        raise ValueError(f"{option} names {name!r}, but the variables have no such name; {advice}")
