"""First and second derivatives by real calls, as exact as the function's rounding allows.

Each variable's step is lengthened until two estimates in a row agree best. So it suits the rounding
and the curvature, whatever the units and the origin.
"""

import dataclasses
import itertools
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

    objective: np.ndarray  # slopes of its outputs, or curvatures
    constraints: np.ndarray  # slopes
    errors: np.ndarray  # relative, of the objective's
    steps: np.ndarray  # that suit the objective


@dataclasses.dataclass
class _Sequence:
    """The estimates of one derivative, from ever longer steps."""

    best: np.ndarray
    rounding: float  # of the variable, within which two estimates agree only by chance
    last: Any = 0.0
    error: float = np.inf
    step: float = 0.0  # between the two that agree best
    last_step: float = 0.0
    is_over: bool = False

    def add(self, estimate: np.ndarray, step: float) -> None:
        size = np.max(abs(estimate), initial=0)  # by which squares keep from underflowing
        changes = (estimate - self.last) / size / np.linalg.norm(estimate / size)
        error, on_known = np.linalg.norm(changes), np.linalg.norm(changes * (self.last != 0))
        error, on_known = (np.maximum(e, self.rounding / step) for e in (error, on_known))
        if on_known < _SETTLED and error > max(10 * on_known, _SETTLED**2):
            self.error = np.inf  # shorter steps were lost in the rounding of some large outputs
        if error < self.error:
            self.error, self.step = float(error), np.sqrt(step * self.last_step)
            self.best = (estimate + self.last) / 2 if error < _USELESS else self.best
        else:
            self.is_over = self.error < _SETTLED and not error < 10 * self.error
        self.last, self.last_step = estimate, step


@dataclasses.dataclass
class Neighbourhood:
    evaluate: Callable[[np.ndarray], np.ndarray]  # rows of points, to rows like `centre`
    x: np.ndarray
    centre: np.ndarray  # the objective's outputs at x, and then the constraints'
    outputs: int  # of the objective
    variables: Variables

    def derivatives(self, steps: int, order: int) -> Derivatives:
        """Differentiate the objective once or twice along each variable, and constraints once."""
        parts = np.split(np.zeros_like(self.centre), [self.outputs])
        objective, constraints = (
            [_Sequence(part, _EPS * abs(x)) for x in self.x] for part in parts
        )
        for lengths in self._ladder(steps):
            due = [i for i in np.flatnonzero(self.variables.fitted) if not objective[i].is_over]
            for index, parabola in zip(due, self._parabolas(lengths, due), strict=True):
                with np.errstate(all="ignore"):
                    objective[index].add(parabola[order - 1][: self.outputs], lengths[index])
                    constraints[index].add(parabola[0][self.outputs :], lengths[index])
        return Derivatives(
            np.column_stack([own.best for own in objective]),
            np.column_stack([own.best for own in constraints]),
            np.array([own.error if own.error < _USELESS else 0 for own in objective]),
            np.array([own.step * (own.error < _USELESS) for own in objective]),
        )

    def quadratic(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a scalar objective's Hessian and gradient, by n (n + 1) calls."""
        n, due = len(self.x), list(np.flatnonzero(lengths))
        gradient, hessian = np.zeros(n), np.zeros((n, n))
        for i, (slope, curvature) in zip(due, self._parabolas(lengths, due), strict=True):
            gradient[i], hessian[i, i] = slope[0], curvature[0]
        if pairs := list(itertools.combinations(due, 2)):
            first, second = np.transpose(pairs)
            moved = np.eye(n)[first] + np.eye(n)[second]
            for offset in self._offsets(lengths):
                rises = self.evaluate(self.x + moved * offset)[:, 0] - self.centre[0]
                alone = gradient * offset + np.diag(hessian) * offset**2 / 2
                mixed = (rises - moved @ alone) / (offset[first] * offset[second])
                hessian[first, second] += mixed / 2
        return hessian + np.triu(hessian, 1).T, gradient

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

    def _parabolas(self, lengths: np.ndarray, due: list[Any]) -> list[tuple[Any, Any]]:
        """Give all outputs' slopes and curvatures along each variable that is due."""
        if not due:
            return []
        offsets = np.array(self._offsets(lengths))
        rows = self.x + offsets[:, None] * np.eye(len(self.x))[due]
        table = self.evaluate(np.vstack(rows)).reshape(2, len(due), -1)
        near, far = offsets[:, due, None]
        with np.errstate(all="ignore"):
            first, second = (table[0] - self.centre) / near, (table[1] - self.centre) / far
            curvatures = 2 * (second - first) / (far - near)
            slopes = first - curvatures * near / 2
        # Where the function fails on one side, the other still gives a slope.
        slopes = np.where(np.isfinite(slopes), slopes, np.where(np.isfinite(first), first, second))
        return list(zip(slopes, curvatures, strict=True))
