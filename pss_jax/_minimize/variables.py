"""Between the flat vector that `minimize` searches, and named or nested variables.

Like `functions`, this module goes to worker processes, so it needs only NumPy.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Named:
    """Variables in a dict, in the user's order."""

    shapes: dict[Any, tuple[int, ...]]
    choices: dict[Any, tuple[Any, ...]] = dataclasses.field(default_factory=dict)

    def __call__(self, vector: Any) -> dict[Any, Any]:
        point = dict(zip(self.shapes, _parts(vector, list(self.shapes.values())), strict=True))
        for name, choices in self.choices.items():
            point[name] = np.fromiter(choices, object)[np.asarray(point[name]).astype(int)]
        return point

    def with_indices(self, option: str, point: Mapping[Any, Any]) -> dict[Any, Any]:
        """Put each choice's index in its place."""
        indices = {}
        for name in self.choices.keys() & point.keys():
            if point[name] not in (choices := self.choices[name]):
                raise ValueError(f"{option}[{name!r}] is {point[name]!r}, not one of {choices}")
            indices[name] = choices.index(point[name])
        return {**point, **indices}

    def ravel(self, option: str, given: Mapping[Any, Any], default: Any = None) -> np.ndarray:
        """Flatten a dict of settings, each one number for its variable or shaped like it."""
        for name in given.keys() - self.shapes.keys():
            known = ", ".join(map(repr, self.shapes))
            raise ValueError(f"{option} names {name!r}, but the variables are {known}")
        parts = []
        for name, shape in self.shapes.items():
            if (value := given.get(name, default)) is None:
                raise ValueError(f"{option} lacks {name!r}")
            if np.shape(value) not in ((), shape):
                raise ValueError(
                    f"{option}[{name!r}] must have shape {shape}, got {np.shape(value)}"
                )
            parts.append(np.broadcast_to(value, shape).ravel())
        return np.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class Nested:
    """Variables in any pytree, in JAX's order."""

    shapes: list[tuple[int, ...]]
    unflatten: Callable[[list[Any]], Any]
    is_category: tuple[bool, ...]  # marks the leaves that are an index

    def __call__(self, vector: Any) -> Any:
        parts = zip(_parts(vector, self.shapes), self.is_category, strict=True)
        return self.unflatten([part.astype(np.int32) if index else part for part, index in parts])


def _parts(vector: Any, shapes: list[tuple[int, ...]]) -> list[Any]:
    """Cut up the last axis. A single number comes out as a scalar."""
    parts, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        parts.append(vector[..., start:end].reshape(vector.shape[:-1] + shape)[()])
        start = end
    return parts
