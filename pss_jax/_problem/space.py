"""The map between a user's variables and the flat, continuous box that methods search."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.checks import is_traced
from .._backend.pytree import pytree, static
from .bounds import as_arrays, refuse, require_alike
from .constraints import Counts, Limits, constraint_values, count_constraints
from .layout import Layout
from .names import Categories
from .problem import Problem
from .stretch import FAR, Stretch
from .tolerance import LOOSEST, probes, resolution, tolerances

_SINGLE = float(np.finfo(np.float32).eps)
_UNNOTICED = 1e-4  # of the range or the step


@pytree
class Space:
    """A problem's variables, flattened.

    Methods search the box from `lower` to `upper`. It is the user's own box, except that a
    log-scaled variable is replaced by its logarithm, and that a stepped one reaches half a step
    past its end values, which makes those as likely as the inner ones. A very distant wall stands
    for an infinite bound.
    """

    lower: Array
    upper: Array
    least: Array  # the user's bounds, with `most` lowered onto the grid
    most: Array
    step: Array | None
    log: Array | None
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    maximize: bool = static()
    constrained: bool = static()
    tolerance: Array | None = None  # of the equalities: one for all, or one for each
    counts: Counts | None = static(default=None)  # None while only the summed violation is known
    noisy: bool = static(default=False)  # whether the objective is stochastic
    stretch: Stretch | None = None  # of the variables with an infinite bound
    categories: tuple[int, ...] = static(default=())  # the places of those without an order
    residuals: int | None = static(default=None)  # of least squares: how many, or 0 until known
    gradient: bool = static(default=False)  # whether evaluations come with their slopes
    relative: bool = static(default=False)  # whether the tolerance is to follow their sizes
    started: bool = static(default=False)  # whether there is an x0
    stretched: bool = static(default=False)  # whether this is from `stretched_around`

    @classmethod
    def of(cls, problem: Problem, x0: Any = None) -> "Space":
        if not isinstance(problem, Problem):
            raise TypeError(f"expected Problem(objective, lower, upper), got {problem!r}")
        starts = jax.tree.leaves(check_start(problem, x0)) if problem.unbounded else None
        space = cls.box_of(problem, starts and flat([points[0].astype(float) for points in starts]))
        x = space.unravel(space.least)
        found: dict[str, Any] = {"started": x0 is not None}
        if problem.least_squares:
            found["residuals"] = _count_residuals(problem, x)
        if problem.constrained:
            given = problem.equality_tolerance
            found["tolerance"] = jnp.asarray(LOOSEST if given is None else given, float)
            found |= {"relative": given is None, "counts": count_constraints(problem, x)}
        space = dataclasses.replace(space, **found)
        return space._probed(problem) if space.relative and space.counts else space

    @classmethod
    def box_of(cls, problem: Problem, origin: Any) -> "Space":
        """Read all but the functions. Infinite bounds are measured from the flat `origin`."""
        least, most = flat(problem.lower), flat(problem.upper)
        least, most = (b.astype(jnp.result_type(b, 1.0)) for b in (least, most))
        step, log = (None if tree is None else flat(tree) for tree in (problem.step, problem.log))
        stretch = None
        if problem.unbounded:
            stretch, least, most = Stretch.around(
                origin.astype(least.dtype), least, most, step, log
            )
        lower, upper = least, most
        if step is not None:
            most = _last_on_grid(least, most, step)
            lower, upper = least - step / 2, most + step / 2
        if log is not None:
            lower = _log_where(log, jnp.where(log, jnp.maximum(lower, least / 2), lower))
            upper = _log_where(log, upper)
        layout, structure = layout_of(problem), jax.tree.structure(problem.lower)
        return cls(
            *(lower, upper, least, most, step, log, structure, layout.shapes),
            maximize=problem.maximize,
            constrained=problem.constrained,
            noisy=problem.stochastic,
            stretch=stretch,
            gradient=problem.gradient,
            categories=layout.categories,
        )

    def _probed(self, problem: Problem) -> "Space":
        if not self.counts or not self.counts.equalities:
            return self
        view = self.stretched_around(self.middle)
        x = jax.vmap(view.decode)(view.place(probes(self.size, self.dtype)))
        x = jnp.vstack([self.allowed(jnp.zeros_like(self.least)), x])
        values = jax.vmap(lambda x: constraint_values(problem, self.unravel(x))[1])(x)
        return self.with_tolerances(values[1:], values[0])

    def with_tolerances(
        self, values: Array, constants: Any = 0.0, crowded: bool = False
    ) -> "Space":
        """Let each equality's tolerance follow its size, which its `values` at some points show."""
        if not self.relative or not values.shape[1]:
            return self
        found = tolerances(values, constants, resolution(self.least, self.most), crowded)
        return dataclasses.replace(self, tolerance=found)

    @property
    def limits(self) -> Limits | None:
        """The constraints' intervals. A summed violation counts as one inequality."""
        if self.tolerance is None:
            return None
        return Limits.of(self.counts or Counts(1, 0), self.tolerance)

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def valid(self) -> Array:
        """Whether the bounds make a box. Traced ones cannot be refused beforehand."""
        sound = jnp.isfinite(self.width) & (self.least <= self.most) & (self.width >= 0)
        return jnp.all(sound if self.step is None else sound & (self.step >= 0))

    @property
    def is_rescaled(self) -> bool:
        """Whether search points differ from the user's values by more than the grid."""
        return self.log is not None

    @property
    def unordered(self) -> np.ndarray:
        """Mark the variables that are a category's index."""
        return np.isin(np.arange(self.size), self.categories)

    @property
    def middle(self) -> Array:
        """The search point at the centre of the box, or along an open side at the user's start."""
        z = self.lower + self.width / 2
        if self.stretch is None or self.stretched:
            return z
        is_open = self.stretch.open_below | self.stretch.open_above
        return jnp.where(is_open, self.encode(self.stretch.origin), z)

    def admits(self, x: Array) -> Array:
        """Mark the user's flat points that are `allowed`, or would be but for rounding."""

        def is_near(x: Array) -> Array:
            # A point may have passed through float32, unless that would move it noticeably.
            cell = jnp.where(self.least < self.most, self.most - self.least, jnp.inf)
            slack = jnp.minimum(_SINGLE * abs(x), _UNNOTICED * cell)
            if self.step is not None:
                slack = jnp.where(self.step > 0, _UNNOTICED * self.step, slack)
            return jnp.all(abs(x - self.allowed(x)) <= slack + 2 * jnp.finfo(x.dtype).eps * abs(x))

        return jax.vmap(is_near)(x) & jnp.all(jnp.isfinite(x), axis=1)

    def stretched_around(self, best: Array) -> "Space":
        """Give the space in which to sample: one whose open sides are stretched, and near."""
        if self.stretch is None:
            return self
        lower, upper = self.stretch.sampled(best, self.lower, self.upper)
        return dataclasses.replace(self, lower=lower, upper=upper, stretched=True)

    @property
    def _stretch(self) -> Stretch:
        assert self.stretch is not None
        return self.stretch

    def has_run_away(self, z: Array, settled: Array) -> Array:
        """Say whether a point is at a wall that stands for an infinite bound, or on its way."""
        if self.stretch is None:
            return jnp.zeros((), bool)
        x, stretch = self.decode(z), self.stretch
        walls = jnp.where(x < stretch.origin, self.least, self.most)
        share = (x - stretch.origin) / (walls - stretch.origin)
        far = (share > 0.999) | (
            (share > FAR) & ~settled & (True if self.step is None else self.step == 0)
        )
        return jnp.any(far & jnp.where(x < stretch.origin, stretch.open_below, stretch.open_above))

    def place(self, u: Array) -> Array:
        """Stretch rows from the unit cube over the box (Eqs. 2 and 8)."""
        return self.lower[None] + u * self.width[None]

    def reach(self, z: Array) -> Array:
        """Give the half-width around `z` that keeps a stepped variable's neighbours in play.

        Of m stepped variables, about one then moves in each candidate. A whole step would move
        half of them, and the search could never settle.
        """
        if self.step is None:
            return jnp.zeros_like(z)
        cell = self.step if self.log is None else self.step * jnp.exp(-jnp.where(self.log, z, 0))
        cell = cell / self._stretch.slope(z) if self.stretched else cell
        stepped = jnp.sum((self.step > 0) & (self.least < self.most), dtype=self.dtype)
        return cell / (2 - 2 / (stepped + 1 + (stepped == 0).astype(self.dtype)))

    def lengths(self, x: Array) -> Array:
        """Give the box's width in the user's units, at the scale that it has near `x`."""
        x = x.astype(self.dtype)
        view = self.stretched_around(self.encode(x))
        return jnp.where(view.width > 0, view.width / jax.jvp(view.encode, [x], [x * 0 + 1])[1], 0)

    def decode(self, z: Array) -> Array:
        """Turn one search point into the user's values: on the grid, and inside the bounds."""
        x = z if self.log is None else jnp.where(self.log, jnp.exp(jnp.where(self.log, z, 0)), z)
        return self.allowed(self._stretch.decode(x) if self.stretched else x)

    def allowed(self, x: Array) -> Array:
        """Move one flat point of the user's onto the grid, and inside the bounds."""
        if self.step is not None:
            first = self.least
            first = first if self.stretch is None else jnp.where(self.stretch.open_below, 0, first)
            cells = jnp.round((x - first) / jnp.where(self.step > 0, self.step, 1))
            x = jnp.where(self.step > 0, first + cells * self.step, x)
        # Unlike `clip`, these comparisons also catch NaN.
        x = jnp.where(x < self.most, x, self.most)
        return jnp.where(x > self.least, x, self.least)

    def encode(self, x: Array) -> Array:
        """Turn one flat point of the user's into a search point."""
        x = self._stretch.encode(x) if self.stretched else x
        return x if self.log is None else _log_where(self.log, x)

    @property
    def layout(self) -> Layout:
        return Layout(self.shapes, self.structure.unflatten, self.categories)

    def unravel(self, flat: Any) -> Any:
        """Give the last axis of `flat` the structure and the types of the user's variables."""
        return self.layout.unravel(flat)

    def split(self, flat: Any) -> Any:
        """Give the last axis of `flat` the structure of the user's variables."""
        return self.layout.split(flat)

    def ravel(self, points: Any, name: str) -> Array:
        """Flatten one point, or a stack of points, into rows."""
        rows = [jnp.asarray(leaf, self.dtype) for leaf in _stacked(points, self._template, name)]
        return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in rows], axis=1)

    @property
    def _template(self) -> Any:
        return self.structure.unflatten([np.broadcast_to(0, shape) for shape in self.shapes])


def layout_of(problem: Problem) -> Layout:
    leaves, structure = jax.tree.flatten(problem.lower)
    places = Categories.checked(problem.categories).places(problem.lower)
    return Layout(tuple(map(np.shape, leaves)), structure.unflatten, places)  # type: ignore[attr-defined]


def flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _count_residuals(problem: Problem, x: Any) -> int:
    try:
        return jax.eval_shape(problem.residuals, x, jax.random.key(0, impl="threefry2x32")).size
    except Exception:  # code for ask and tell need not be JAX; a real fault shows when it is called
        return 0


def check_start(problem: Problem, x0: Any) -> Any:
    """Stack the starting points, and refuse any that lies outside the bounds."""
    if x0 is None and problem.unbounded:
        raise ValueError(
            "a bound is infinite, so the search needs a place to start: add x0, or make the bounds"
            " finite"
        )
    if x0 is None:
        return None
    leaves = _stacked(x0, problem.lower, "x0")
    paths, structure = jax.tree.flatten_with_path(problem.lower)
    if not is_traced(leaves, problem.lower, problem.upper):
        for x, (path, low), high in zip(leaves, paths, jax.tree.leaves(problem.upper), strict=True):
            x = x[0] if len(x) == 1 else x
            low, high = np.broadcast_to(low, x.shape), np.broadcast_to(high, x.shape)
            # The bounds may have been rounded inward by up to one unit in the last place.
            inside = (x >= np.nextafter(low, -np.inf)) & (x <= np.nextafter(high, np.inf))
            label = "x0" + jax.tree_util.keystr(path)
            refuse(
                ~inside | np.isinf(x),
                label,
                "must lie within the bounds",
                value=x,
                lower=low,
                upper=high,
            )
    return jax.tree.unflatten(structure, leaves)


def _stacked(points: Any, template: Any, name: str) -> list[Any]:
    """Return the leaves of one point or several, each with one leading axis."""
    points, structure = as_arrays(points, name=name), jax.tree.structure(template)
    if isinstance(points, list | tuple) and jax.tree.structure(points) != structure:  # type: ignore[operator]
        for point in points:
            require_alike(name, point, template)
        points = jax.tree.map(lambda *xs: (jnp if is_traced(xs) else np).stack(xs), *points)
    require_alike(name, points, template)
    leaves = jax.tree.leaves(points)
    found = [leaf.shape for leaf in leaves]
    expected = [np.shape(leaf) for leaf in jax.tree.leaves(template)]
    if found == expected:
        return [leaf[None] for leaf in leaves]
    if not all(found) or found != [(max(found[0][0], 1), *shape) for shape in expected]:
        raise ValueError(
            f"{name} must have shape {', '.join(map(str, expected))}, with a leading axis for"
            f" several points, got {', '.join(map(str, found))}"
        )
    return leaves


def _log_where(mask: Array, x: Array) -> Array:
    return jnp.where(mask, jnp.log(jnp.where(mask, x, 1)), x)


def _last_on_grid(least: Array, most: Array, step: Array) -> Array:
    """Find the highest grid value, forgiving the rounding in bounds such as 0.1 + 2 × 0.1."""
    safe = jnp.where(step > 0, step, 1)
    exact = (least % 1 == 0) & (step % 1 == 0)
    slack = jnp.where(exact, 0, 4 * jnp.finfo(most.dtype).eps * (abs(least) + abs(most)))
    nearest = least + jnp.round((most - least) / safe) * step
    last = jnp.where(nearest > most + slack, nearest - step, nearest)
    return jnp.where(step > 0, jnp.minimum(last, most), most)
