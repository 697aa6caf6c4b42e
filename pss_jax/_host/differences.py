"""Slopes by real calls, as exact as the function's rounding allows.

Each variable's step is lengthened until two estimates in a row agree best. So it suits the rounding
and the curvature, whatever the units and the origin.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._drivers.covariance import Variables

FEWEST_STEPS, MOST_STEPS = 2, 14  # for each variable, of two calls each
_EPS = float(np.finfo(float).eps)
# Relative errors: from the first on, a larger one means that the steps have become too long. An
# estimate with the second is no estimate.
_SETTLED, _USELESS = 1e-2, 0.1


class Derivatives(NamedTuple):
    """Each has a last axis of variables."""

    objective: np.ndarray  # slopes of its outputs
    constraints: np.ndarray  # slopes
    errors: np.ndarray  # relative, of the objective's


@dataclasses.dataclass
class _Sequence:
    """The estimates of one derivative, from ever longer steps."""

    best: np.ndarray
    rounding: float  # of the variable, within which two estimates agree only by chance
    last: Any = 0.0
    error: float = np.inf
    is_over: bool = False

    def add(self, estimate: np.ndarray, step: float) -> None:
        size = np.max(abs(estimate), initial=0)  # by which squares keep from underflowing
        changes = (estimate - self.last) / size / np.linalg.norm(estimate / size)
        error, on_known = np.linalg.norm(changes), np.linalg.norm(changes * (self.last != 0))
        error, on_known = (np.maximum(e, self.rounding / step) for e in (error, on_known))
        if on_known < _SETTLED and error > max(10 * on_known, _SETTLED**2):
            self.error = np.inf  # shorter steps were lost in the rounding of some large outputs
        if error < self.error:
            self.error = float(error)
            self.best = (estimate + self.last) / 2 if error < _USELESS else self.best
        else:
            self.is_over = self.error < _SETTLED and not error < 10 * self.error
        self.last = estimate


@dataclasses.dataclass
class Neighbourhood:
    evaluate: Callable[[np.ndarray], np.ndarray]  # rows of points, to rows like `centre`
    x: np.ndarray
    centre: np.ndarray  # the objective's outputs at x, and then the constraints'
    outputs: int  # of the objective
    variables: Variables

    def derivatives(self, steps: int) -> Derivatives:
        """Differentiate the objective and the constraints along each variable."""
        parts = np.split(np.zeros_like(self.centre), [self.outputs])
        objective, constraints = (
            [_Sequence(part, _EPS * abs(x)) for x in self.x] for part in parts
        )
        for lengths in self._ladder(steps):
            due = [i for i in np.flatnonzero(self.variables.fitted) if not objective[i].is_over]
            for index, slopes in zip(due, self._slopes(lengths, due), strict=True):
                with np.errstate(all="ignore"):
                    objective[index].add(slopes[: self.outputs], lengths[index])
                    constraints[index].add(slopes[self.outputs :], lengths[index])
        return Derivatives(
            np.column_stack([own.best for own in objective]),
            np.column_stack([own.best for own in constraints]),
            np.array([own.error if own.error < _USELESS else 0 for own in objective]),
        )

    def _ladder(self, steps: int) -> np.ndarray:
        """Give a row of lengths for each step. Few steps keep to the middle of the range."""
        lengths = np.where(self.variables.fitted, self.variables.lengths, 1)
        sizes = np.where(self.x == 0, np.minimum(lengths, 1), abs(self.x))
        longest = np.minimum(np.maximum(sizes, 1e-3 * lengths), lengths / 4)
        ladder = np.geomspace(16 * _EPS * sizes, longest, max(steps, 6))
        return ladder[(len(ladder) - steps) // 2 :][:steps]

    def _offsets(self, lengths: np.ndarray) -> list[np.ndarray]:
        """Step to both sides, or beside a bound twice to one side."""
        x, (least, most, _, _) = self.x, self.variables
        first = np.where(x + lengths <= most, lengths, -lengths)
        second = np.where((least <= x - first) & (x - first <= most), -first, 2 * first)
        return [np.clip(x + offset, least, most) - x for offset in (first, second)]

    def _slopes(self, lengths: np.ndarray, due: list[Any]) -> Any:
        """Give all outputs' slopes along each variable that is due."""
        if not due:
            return []
        offsets = np.array(self._offsets(lengths))
        rows = self.x + offsets[:, None] * np.eye(len(self.x))[due]
        table = self.evaluate(np.vstack(rows)).reshape(2, len(due), -1)
        near, far = offsets[:, due, None]
        with np.errstate(all="ignore"):
            first, second = (table[0] - self.centre) / near, (table[1] - self.centre) / far
            slopes = first - (second - first) * near / (far - near)
        # Where the function fails on one side, the other still gives a slope.
        return np.where(np.isfinite(slopes), slopes, np.where(np.isfinite(first), first, second))
