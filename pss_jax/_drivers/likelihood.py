"""The errors of a likelihood, from its values alone.

The Hessian is measured in a basis that is rescaled until each of its steps is one standard error.
Then each error is checked against the objective's rise along that variable's profile, as by MINUIT
(James and Roos, 1975). Short steps come first, and give a smooth function's exact curvature. If the
check fails, as for kinks or rounding, steps of four errors give the curvature that matters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .covariance import Estimate, Variables, marked, norm
from .lines import Surroundings, Tools

_WIDE = 4  # standard errors, which span enough kinks to even them out
_RUNGS = np.array([1 / 4, 1, 1 / 8, 1 / 2, 2, 4])  # shares of those, at which a profile is probed
_INNER, _OUTER, _INMOST = 0, 1, 2  # among the rungs
_PLAUSIBLE = 3.7  # the rise that bounds a change point's 95% interval (Siegmund, 1988)
_LEVEL = 0.3  # a lower rise counts as this, so an interval ends at about twice a level step
_CLEAR = 30  # how many times its rounding a wide rise must be
_AXIS_ROUNDS, _SHORT_ROUNDS, _WIDE_ROUNDS = 10, 3, 5
_NEAR = 0.1  # standard errors, within which a bound or an inequality can hold the answer
_PUSH = 3e-3  # the least slope, for each standard error, with which it then does so


class _Measured(NamedTuple):
    stands: Any  # as that of a smooth function
    root: Any  # of the covariance, with a column for each variable
    undetermined: Any
    failed: Any
    distance: Any


def calls_for(size: int) -> tuple[int, int]:
    """Give the evaluations that a smooth likelihood usually takes, and that most others do."""
    hessian, lines = 2 * size**2, 2 * size
    return 1 + 9 * lines + hessian, 1 + 16 * lines + (_SHORT_ROUNDS + _WIDE_ROUNDS) * hessian


def estimate_likelihood(
    evaluate: Callable[[Any], Any],
    x: Any,
    centre: Any,
    inequalities: int,
    variables: Variables,
    tools: Tools,
) -> Estimate:
    """Give the covariance, with the bounds and constraints that hold the answer kept in force.

    `centre` has the objective's value at `x`, then the inequalities' and then the equalities'.
    """
    xp, eps = tools.xp, float(np.finfo(x.dtype).eps)
    only_objective = xp.eye(len(centre), dtype=x.dtype)[0]
    around = Surroundings(evaluate, x, centre, only_objective, variables, tools)
    rounding = eps * xp.maximum(abs(centre[0]), 1).astype(x.dtype)
    units = _units(around, xp.maximum(_WIDE, xp.sqrt(2 * _CLEAR * rounding)))
    close = around.along(xp.diag(units), xp.maximum(_NEAR, 3 * xp.sqrt(rounding)))
    free, weights, held = _free_directions(around, units, close.gradients, inequalities)
    around = around._replace(weights=weights)

    # Terms that cancel leave more rounding than the value shows. It bends every short line.
    bends = abs(close.curvatures) * close.steps[0] ** 2 / 2
    seen = xp.min(xp.where(variables.fitted, bends, xp.max(bends)))
    wide = xp.maximum(_WIDE, xp.sqrt(2 * _CLEAR * xp.maximum(rounding, seen)))
    short = 4 * xp.maximum(rounding, eps * xp.max(tools.divide(abs(x), units))) ** 0.25

    def measure(last: tuple[Any, _Measured]) -> tuple[Any, _Measured]:
        is_wide = last[0]
        reach = xp.where(is_wide, wide, xp.minimum(short, wide / 2))
        basis = _whitened(around, free * units[None], reach, is_wide)
        return ~no, _checked(around, basis, xp.where(is_wide, wide / 4, 2 * reach), wide, is_wide)

    no = xp.zeros((), bool)
    start = no, _Measured(no, free, held, held, rounding)
    _, found = tools.repeat(lambda last: ~last[1].stands, measure, start, 2)
    on_bound = (x <= variables.least) | (x >= variables.most)
    held = held | found.failed | (on_bound & ~found.undetermined)
    return marked(found.root, found.undetermined, held, found.distance, xp)


def _units(around: Surroundings, reach: Any) -> Any:
    """Find about one standard error of each variable, with the others fixed."""
    xp, (least, most, lengths, fitted) = around.tools.xp, around.variables
    longest = xp.where(fitted, most - least, 0) / reach

    def step(last: tuple[Any, ...]) -> tuple[Any, ...]:
        units, low, high, _ = last
        lines = around.along(xp.diag(units), reach)
        excess = xp.where(lines.failed, 1e4, xp.max(abs(lines.rises), 0) / (reach**2 / 2))
        low, high = xp.where(excess < 1, units, low), xp.where(excess < 1, high, units)
        guess = xp.minimum(units / xp.sqrt(xp.clip(excess, 1e-4, 1e8)), longest)
        is_inside = (guess > 1.2 * low) & (guess < high / 1.2)
        guess = xp.where(is_inside, guess, xp.sqrt(low) * xp.sqrt(high))
        is_found = ((excess > 1 / 3) & (excess < 3)) | (high <= 2 * low)
        return xp.where(is_found, units, guess), low, high, is_found

    sizes = xp.maximum(abs(around.x), 1e-3 * xp.minimum(lengths, 1))
    start = xp.minimum(sizes, longest) / 30, 0 * longest, 1.5 * longest, ~fitted
    return around.tools.repeat(lambda last: ~last[3].all(), step, start, _AXIS_ROUNDS)[0]


def _free_directions(
    around: Surroundings, units: Any, gradients: Any, inequalities: int
) -> tuple[Any, Any, Any]:
    """Give rows that span the open directions, the Lagrangian's weights, and the held variables."""
    (xp, _, eigh), divide = around.tools, around.tools.divide
    x, (least, most, _, fitted) = around.x, around.variables
    sizes = xp.linalg.norm(gradients[:, 1:], axis=0)
    outward = xp.where(most - x < x - least, 1, -1).astype(x.dtype)
    normals = xp.vstack([xp.diag(outward), divide(gradients[:, 1:].T, sizes[:, None])])
    is_equality = np.arange(len(sizes)) >= inequalities
    always = xp.concatenate([~fitted, is_equality])
    near_bound = xp.minimum(x - least, most - x) <= _NEAR * units
    near = xp.concatenate([near_bound, around.centre[1:].astype(x.dtype) >= -_NEAR * sizes])

    def balanced(active: Any) -> tuple[Any, Any]:
        rows = xp.where(active[:, None], normals, 0)
        squares, axes = eigh(rows.T @ rows)
        is_closed = squares > 1e-5
        pull = divide(gradients[:, 0] @ axes, xp.where(is_closed, squares, 0))
        return -rows @ (axes @ pull), xp.where(is_closed[:, None], 0, axes.T)

    active = always | (near & (balanced(always | near)[0] > _PUSH))
    multipliers, free = balanced(active)
    weights = xp.concatenate([xp.ones(1, x.dtype), divide(multipliers[len(x) :], sizes)])
    held = active[: len(x)]
    return xp.where(held[None], 0, free), weights, held


def _whitened(around: Surroundings, basis: Any, reach: Any, is_wide: Any) -> Any:
    """Mix and rescale the rows of `basis` until the Hessian in them is the identity."""
    xp, (least, most, _, _) = around.tools.xp, around.variables
    is_open = xp.any(basis != 0, axis=1)
    # A curvature that is lost in the rounding or among the kinks only says to go further.
    flattest, tolerance = xp.minimum(reach**2, 1 / 16), xp.where(is_wide, 1.5, 10)

    def step(last: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        basis, rounds, _ = last
        hessian = xp.where(is_open[:, None] & is_open[None], around.hessian(basis, reach), 0)
        basis, pivots = _conjugate(basis, hessian, flattest, around.tools)
        filled = xp.max(around.tools.divide(reach * abs(basis), (most - least)[None]), axis=1)
        pivots = xp.where(is_open, xp.maximum(pivots, xp.maximum(flattest, filled**2)), 1)
        is_white = xp.all((pivots < tolerance) & (pivots > 1 / tolerance))
        # Shrinking in full would swing to and fro on a rise that is steeper than a parabola.
        scales = xp.where(is_wide & (pivots > tolerance), pivots ** (-1 / 3), pivots**-0.5)
        is_last = is_white | (~is_wide & (rounds + 1 == _SHORT_ROUNDS))
        return basis * scales[:, None], rounds + 1, is_last

    start = basis, xp.zeros((), np.int32), xp.zeros((), bool)
    return around.tools.repeat(lambda last: ~last[2], step, start, _WIDE_ROUNDS)[0]


def _conjugate(basis: Any, hessian: Any, flattest: Any, tools: Tools) -> tuple[Any, Any]:
    """Make the Hessian diagonal by Gram-Schmidt, which gives a level direction its own row."""
    xp, index = tools.xp, np.arange(len(basis), dtype=np.int32)

    def eliminate(last: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        basis, hessian, k = last
        own = xp.maximum(xp.diag(hessian), 0)
        limit = xp.sqrt(own * own[k])  # which only an error can exceed
        row = xp.where((index > k) & (own[k] > flattest), xp.clip(hessian[k], -limit, limit), 0)
        shares = tools.divide(row, own[k])
        return basis - xp.outer(shares, basis[k]), hessian - xp.outer(shares, row), k + 1

    start = basis, hessian, xp.zeros((), np.int32)
    basis, hessian, _ = tools.repeat(
        lambda last: last[2] < len(index), eliminate, start, len(index)
    )
    return basis, xp.diag(hessian)


def _checked(around: Surroundings, basis: Any, nearby: Any, wide: Any, is_wide: Any) -> _Measured:
    """Compare each error with the rise along its variable's profile, `nearby` and on the rungs."""
    xp, size = around.tools.xp, len(basis)
    shares = around.tools.divide(basis, norm(basis.T, xp)[None])
    moves, profiles = xp.any(basis != 0, axis=0), shares.T @ basis
    is_due = is_wide | (np.arange(len(_RUNGS)) <= _OUTER)
    rungs = xp.where(is_due, _RUNGS.astype(basis.dtype), 0)
    rungs = xp.repeat(xp.hstack([nearby / wide, nearby / wide, rungs]), size)
    directions = xp.vstack([basis, xp.tile(profiles, (1 + len(_RUNGS), 1))])
    # In a narrow box too, an inner line is a fixed share of the outer one.
    lines = around.along(directions, wide * xp.maximum(rungs, 1), xp.minimum(rungs, 1))
    near = lines.curvatures[size : 2 * size]
    steps, rises, curvatures, failed = (
        table[..., 2 * size :].reshape(*table.shape[:-1], -1, size)
        for table in (abs(lines.steps), lines.rises, lines.curvatures, lines.failed)
    )
    inner, outer = curvatures[_INNER], curvatures[_OUTER]
    # A bent valley makes a straight line rise ever faster, and refutes nothing.
    is_refuted = (inner < 1 / 2) | ((inner > 2) & (outer < 2 * inner))
    is_smooth = (abs(near - 1) < 0.05) & (~is_refuted | failed[_INNER] | failed[_OUTER])

    fits_well = (rises < _PLAUSIBLE) & ~failed[None]
    widths, is_level = _widths(steps, rises, curvatures, fits_well, wide > _WIDE, around.tools)
    is_tied = xp.sum(abs(shares.T @ shares) > 0.7, axis=0) > 1
    is_endless = xp.any(fits_well[:, -1] & (steps[:, -1] >= steps[:1, -1]), axis=0)
    undetermined = ((is_level & is_tied) | is_endless) & moves

    # Among kinks a parabola's minimum means little, so only a lower value counts.
    is_believed = ~is_wide | (wide > _WIDE) | (xp.min(lines.rises, 0) < 0)
    return _Measured(
        stands=xp.all(is_smooth | ~moves),
        root=basis * xp.where(is_wide, widths, 1)[None],
        undetermined=is_wide & undetermined,
        failed=is_wide & failed[_OUTER],
        distance=xp.max(xp.where(is_believed, abs(lines.slopes), 0)[: 2 * size]),
    )


def _widths(
    steps: Any, rises: Any, curvatures: Any, fits_well: Any, is_noisy: Any, tools: Tools
) -> Any:
    """Give each profile's error in steps of it, and mark those that are level at the bottom."""
    xp = tools.xp
    # Each side gives an error of its own. Their mean is right on a skewed line too.
    sides = steps / xp.sqrt(2 * xp.maximum(rises, _LEVEL))
    widths = tools.divide(xp.sum(steps * sides, 0), xp.sum(steps, 0))[_OUTER]
    # Through coarse rounding, only the outer rung can be read.
    inner = xp.where(is_noisy, tools.divide(1, widths**2), curvatures[_INNER])
    sharpness = inner * widths**2  # 1 for a parabola
    widths *= xp.sqrt(xp.clip(sharpness / 1.5, 1, 4))  # a cone has longer tails
    # Where the rise comes in jumps, the interval must still hold the points that fit well.
    widths = xp.maximum(widths, 0.9 * xp.max(xp.where(fits_well & ~is_noisy, sides, 0), (0, 1)))
    is_parabola = (abs(curvatures[_INMOST] - inner) < 0.03 * inner) & (abs(sharpness - 1) < 0.2)
    exact = xp.where(is_parabola, inner, 1) ** -0.5
    return xp.where(is_parabola, exact, widths), sharpness < 1 / 4
