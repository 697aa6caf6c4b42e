"""Between a flat vector and the user's variables."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Layout(NamedTuple):
    shapes: tuple[tuple[int, ...], ...]  # of the leaves
    unflatten: Callable[[list[Any]], Any]
    categories: tuple[int, ...]  # the flat places of those that are a choice's index
    as_written: Callable[[Any], Any] | None = None  # puts a dict's keys in the user's order

    def split(self, flat: Any) -> Any:
        """Give the last axis of `flat` the structure of the user's variables."""
        return self._replace(categories=(), as_written=None).unravel(flat)

    def unravel(self, flat: Any) -> Any:
        """Give it their types too. A single number comes out as a scalar."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaf = flat[..., start:end].reshape(flat.shape[:-1] + shape)
            is_index = shape == () and start in self.categories
            leaves.append((leaf.astype(np.int32) if is_index else leaf)[()])
            start = end
        point = self.unflatten(leaves)
        return point if self.as_written is None else self.as_written(point)


@dataclasses.dataclass(frozen=True)
class Named:
    """Makes a dict of the leaves, with each category's choice in place of its index."""

    names: tuple[Any, ...]
    choices: Mapping[Any, tuple[Any, ...]]

    def __call__(self, leaves: list[Any]) -> dict[Any, Any]:
        point = dict(zip(self.names, leaves, strict=True))
        for name, choices in self.choices.items():
            if point[name].dtype.kind == "i":  # as `Layout.split` leaves no index
                point[name] = np.fromiter(choices, object)[point[name]]
        return point
