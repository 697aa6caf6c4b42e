"""How a function rises along lines through a point, by values that are traced or really called."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .covariance import Variables

_TRIES = 3  # for a line on which the function fails


class Tools(NamedTuple):
    """JAX's or NumPy's."""

    xp: Any
    repeat: Callable[..., Any]  # like `bounded_while`
    eigh: Callable[[Any], Any]

    def divide(self, a: Any, b: Any) -> Any:
        """Divide, giving 0 where `b` is 0."""
        return a / self.xp.where(b != 0, b, np.inf)


class Lines(NamedTuple):
    steps: Any  # (2, lines): multiples of each line's direction, the longer first
    rises: Any  # (2, lines): of the Lagrangian, and 0 on a line that failed
    slopes: Any  # (lines,): of the parabola through those, at the point
    curvatures: Any
    gradients: Any  # (lines, outputs): the slopes of the objective and of each constraint
    failed: Any


class Surroundings(NamedTuple):
    evaluate: Callable[[Any], Any]  # rows of points, to rows like `centre`
    x: Any
    centre: Any  # the objective's value at x, and then the constraints'
    weights: Any  # of those in the Lagrangian
    variables: Variables
    tools: Tools

    def along(self, directions: Any, reach: Any, share: Any = 1) -> Lines:
        """Go `reach` times each direction, or as far as the bounds allow, or a `share` of that.

        The steps are to both sides, but beside a bound or a failure they are both to one.
        """
        xp, divide = self.tools.xp, self.tools.divide
        ahead, behind = (xp.minimum(reach, self._room(way * directions)) for way in (1, -1))
        longer = xp.where(ahead >= behind, ahead, -behind)
        shorter = xp.where(ahead >= behind, -behind, ahead)
        shorter = xp.where(abs(shorter) > abs(longer) / 4, shorter, longer / 2)
        steps, changes, failed = self._changes(
            directions, xp.stack([share * longer, share * shorter])
        )
        chords = divide(changes, steps[..., None])
        bends = divide(chords[0] - chords[1], (steps[0] - steps[1])[:, None])
        gradients = chords[0] - bends * steps[0][:, None]
        rises, slopes, bends = (table @ self.weights for table in (changes, gradients, bends))
        return Lines(steps, rises, slopes, 2 * bends, gradients, failed)

    def hessian(self, basis: Any, reach: Any) -> Any:
        """Give it in the coordinates of the rows of `basis`, by 2 n² evaluations."""
        xp, size = self.tools.xp, len(basis)
        first, second = np.triu_indices(size, 1)
        diagonals = [(basis[first] + sign * basis[second]) * 0.5**0.5 for sign in (1, -1)]
        curvatures = self.along(xp.vstack([basis, *diagonals]), reach).curvatures
        own, rising, falling = xp.split(curvatures, [size, size + len(first)])
        places = np.diag(np.arange(size))
        places[first, second] = places[second, first] = size + np.arange(len(first))
        return xp.concatenate([own, (rising - falling) / 2])[places]

    def _room(self, directions: Any) -> Any:
        """Stop short of the bounds, on which a likelihood is often infinite."""
        xp, (least, most, _, _) = self.tools.xp, self.variables
        gaps = xp.where(directions > 0, (most - self.x)[None], (self.x - least)[None])
        moves = directions != 0
        return 0.9 * xp.min(xp.where(moves, gaps, np.inf) / xp.where(moves, abs(directions), 1), 1)

    def _changes(self, directions: Any, steps: Any) -> tuple[Any, Any, Any]:
        xp, x = self.tools.xp, self.x

        def attempt(last: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            steps, _, failed = last
            sound = xp.where(failed[0], steps[1], steps[0])
            other = xp.where(failed.all(0)[None], steps / 4, xp.stack([sound, sound / 2]))
            steps = xp.where(failed.any(0)[None], other, steps)
            rows = x[None] + (steps[..., None] * directions[None]).reshape(-1, len(x))
            values = self.evaluate(rows).reshape(2, len(directions), -1)
            failed = ~xp.isfinite(values).all(2)
            centre = self.centre[None, None]
            changes = xp.where(failed.any(0)[None, :, None], centre, values) - centre
            return steps, changes.astype(x.dtype), failed

        nothing = xp.zeros((*steps.shape, len(self.centre)), x.dtype)
        start = 4 * steps, nothing, xp.ones(steps.shape, bool)  # as if longer steps had failed
        steps, changes, failed = self.tools.repeat(lambda a: a[2].any(), attempt, start, _TRIES)
        return steps, changes, failed.any(0)
