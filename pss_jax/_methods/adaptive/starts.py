"""Where a descent starts: at the best point, near it (basin hopping), or anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._problem.points import select
from ..._problem.space import Space
from .magnitudes import Incumbent
from .tuning import Tuning

ANYWHERE, NEAR_BEST, AT_BEST = range(3)


class Start(NamedTuple):
    x: Array
    origin: Array
    logarithmic: Array
    held: Array  # whether stepped variables stay as they are

    @classmethod
    def choose(
        cls, u: Array, polishes: Array, best: Incumbent, space: Space, tuning: Tuning
    ) -> "Start":
        """Choose from 2n + 4 uniform numbers. A descent that `polishes` takes the best point."""
        (place, chance), (mode, kind, size, view) = u[:-4].reshape(2, -1), u[-4:]
        informative = best.point.informative
        origin = jnp.where((kind < tuning.hop_share) & informative, NEAR_BEST, ANYWHERE)
        origin = jnp.where(polishes & informative, AT_BEST, origin).astype(jnp.int32)
        logarithmic = jnp.where(origin == AT_BEST, best.small, best.draw_view(view, tuning))
        x, anywhere = best.place(logarithmic), space.lower + place * space.width

        shaken = _wrapped(x + (2 * place - 1) * tuning.hop_size * size**2 * space.width, space)
        redrawn = jnp.where(chance < jnp.minimum(2 / space.size, 0.5), anywhere, x)
        near = jnp.where(kind < tuning.hop_share * tuning.shaken_share, shaken, redrawn)
        point = jnp.where(origin == AT_BEST, x, jnp.where(origin == NEAR_BEST, near, anywhere))
        start = cls(point, origin, logarithmic, jnp.zeros((), bool))
        if space.step is None:
            return start

        # A change of the stepped variables may pay only once the continuous ones have followed.
        mixed = jnp.any(space.step > 0) & jnp.any((space.step == 0) & (space.width > 0))
        chosen = mixed & informative & ~polishes & (mode < tuning.neighbour_share)
        neighbour = _neighbour(x, place < 0.5, chance, space)
        return select(chosen, cls(neighbour, jnp.int32(NEAR_BEST), logarithmic, chosen), start)


def _wrapped(x: Array, space: Space) -> Array:
    """Go on from the other wall. An angle can be stuck at one when its best is just beyond."""
    x += jnp.where(x < space.lower, space.width, 0)
    return x - jnp.where(x > space.upper, space.width, 0)


def _neighbour(x: Array, rising: Array, chance: Array, space: Space) -> Array:
    """Move a few stepped variables, at least one, into their next cells."""
    reach = space.reach(x)
    chance = jnp.where(reach > 0, chance, 1)
    moves = (chance == jnp.min(chance)) | (chance * jnp.sum(reach > 0, dtype=x.dtype) < 1)
    return x + jnp.where(moves, jnp.where(rising, reach, -reach), 0)
