"""The search space, with the lengths and the random places that all stages take from it.

Bounds often say little about a variable's size: they may be infinite, or span many orders of
magnitude. Some draws of such a *wide* variable are log-uniform, and a search that begins from
one measures its lengths by the variable's own size and not by the box's.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import running_total
from ..._backend.pytree import pytree
from ..._backend.transforms import if_needed
from ..._problem.constraints import Limits
from ..._problem.points import Points
from ..._problem.space import Space

WIDE = 1e3  # the ratio of the bounds, or the larger of them if they surround 0
_DECADES = 1e-12  # the least magnitude to draw in a box that has 0 in it, over its larger bound
_SMALL = 0.01  # of the larger bound; a best point below it shows that magnitudes matter
_BY_MAGNITUDE = 0.7, 0.2  # the share of searches that go by magnitude if it does, and if not
_REACH = 10  # the unit of such a search, over the variable's size
RESOLUTION = 1e-8  # in units; a smooth optimum's value shows its place no better
_VALUE, _PLACE = 0.6, 0.75  # the shares of their digits by which two points are told apart


@pytree
class Box(Space):
    """The stages count only the free variables, so a fixed one makes no difference to them."""

    _: dataclasses.KW_ONLY
    free: Array  # marks the variables that equal bounds do not fix
    n: Array  # how many they are, as a float, and at least 1
    numbers: Array  # counts them, from 1
    per_root: Array  # 1 / √n
    wide: Array
    largest: Array  # the magnitude of a wide variable's larger bound
    smallest: Array  # the least that is worth drawing
    log_ratio: Array  # of those two
    span: Array  # the width, or 1 for a fixed variable
    centre: Array  # the middle, or the user's start where a bound is infinite

    @classmethod
    def around(cls, space: Space) -> "Box":
        free, below, above = space.least < space.most, abs(space.lower), abs(space.upper)
        largest, crosses = jnp.maximum(below, above), (space.lower < 0) & (space.upper > 0)
        nearest = jnp.minimum(below, above)
        wide = free & (largest >= WIDE * jnp.where(crosses, 1, nearest))
        smallest = jnp.where(crosses | (nearest == 0), _DECADES * largest, nearest)
        limits = jnp.finfo(space.dtype)
        logarithms = jnp.log(jnp.clip(jnp.stack([largest, smallest]), limits.tiny, limits.max))
        width, numbers = space.width, running_total(free)
        centre, n = space.lower + width / 2, jnp.maximum(numbers[-1], 1).astype(space.dtype)
        if space.step is not None:
            wide &= space.step == 0
        if space.log is not None:
            wide &= ~space.log
        if (stretch := space.stretch) is not None:
            wide &= ~stretch.applies
            centre = jnp.where(stretch.applies, stretch.origin, centre)
        return cls(
            **vars(space),
            free=free,
            n=n,
            numbers=numbers,
            per_root=lax.rsqrt(n),
            wide=wide,
            largest=largest,
            smallest=smallest,
            log_ratio=logarithms[0] - logarithms[1],
            span=jnp.where(free, width, 1),
            centre=centre,
        )

    @property
    def derived(self) -> dict[str, Array]:
        """Give what `around` has worked out, which a run keeps so as not to compile it again."""
        own = dataclasses.fields(self)[len(dataclasses.fields(Space)) :]
        return {field.name: getattr(self, field.name) for field in own}

    @property
    def stepped(self) -> Array:
        """Mark the free variables on a grid, along which slopes mean something."""
        assert self.step is not None
        return self.free & (self.step > 0) & ~self.unordered

    @property
    def continuous(self) -> Array:
        return self.free if self.step is None else self.free & (self.step == 0)

    def snap(self, z: Array) -> Array:
        """Move one search point, or each row, into the box and onto the grid."""
        if z.ndim > 1:
            return jax.vmap(self.snap)(z)
        z = jnp.minimum(jnp.maximum(z, self.lower), self.upper)
        return z if self.step is None else jnp.where(self.step > 0, self.encode(self.decode(z)), z)

    def room(self, x: Array, units: Array) -> Limits:
        """Say how far each variable may move, in units."""
        return Limits(*((self.encode(wall) - x) / units for wall in (self.least, self.most)))

    def share_by_magnitude(self, best: Array) -> Array:
        """Give the share of draws and searches that are to go by magnitude."""
        small = self.wide & (best != 0) & (abs(best) < _SMALL * self.largest)
        return jnp.where(jnp.any(small), *_BY_MAGNITUDE).astype(self.dtype)

    def anywhere(self, u: Array, by_magnitude: Array, best: Array) -> Array:
        """Turn rows of uniform numbers into points. `by_magnitude` has a flag for each row."""

        def log_uniform(x: Array) -> Array:
            largest = jnp.maximum(self.largest, self.span / 2)  # which is not 0 for a fixed one
            # A CPU vectorises this, unlike a power.
            size = largest[None] * jnp.exp(self.log_ratio[None] * (abs(x) / largest[None] - 1))
            return jnp.where(by_magnitude[:, None] & self.wide[None], jnp.sign(x) * size, x)

        x = self.stretched_around(best).place(u)
        if self.stretch is not None:
            x = jax.vmap(self.stretch.decode)(x)
        return if_needed(jnp.any(self.wide), log_uniform, x)

    def units(self, x: Array, by_magnitude: Array | bool) -> Array:
        """Guess the length over which each variable matters near `x`. None is 0."""
        local, least = self.wide & by_magnitude, self.smallest
        if (stretch := self.stretch) is not None:
            local, least = local | stretch.applies, jnp.where(stretch.applies, stretch.scale, least)
        size = jnp.where(x == 0, 1, jnp.maximum(abs(x), least))
        if self.started:  # so the units are then measured, and a bold guess does no harm
            local |= by_magnitude & self.continuous & (self.span > WIDE * _REACH * size)
        # A fit's differences are one-sided, so that too long a unit would bias its answer.
        reach = 1 if self.started and self.residuals is not None else _REACH
        return jnp.where(local, jnp.minimum(reach * size, self.span), self.span)

    def has_advanced(self, best: Points, earlier: Points, units: Array | None = None) -> Array:
        """Say whether the best point differs from an earlier one in both value and place."""
        guess = self.units(best.x, True)
        reach = max(jnp.finfo(self.dtype).eps ** _PLACE, RESOLUTION) * (
            guess if units is None else jnp.minimum(units, guess)
        )
        moved = jnp.any(abs(best.x - earlier.x) > reach) | ~earlier.informative
        return self.discounted(best).beats(earlier) & moved

    def discounted(self, point: Points) -> Points:
        """Raise a value by its last digits."""
        share = float(jnp.finfo(self.dtype).eps) ** _VALUE
        return point._replace(value=point.value * (1 + jnp.sign(point.value) * share))


def last_digits(values: Array) -> Array:
    return jnp.finfo(values.dtype).eps ** _VALUE * abs(values)
