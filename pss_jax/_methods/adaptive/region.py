"""A prominent region that learns its place, size and shape from the best candidates.

It is a normal distribution, adapted as in CMA-ES.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._problem.space import Space
from .linalg import divide
from .shape import Lesson, Shape
from .tuning import Tuning

_LARGEST_SIZE = 0.5


class Sample(NamedTuple):
    """A batch of draws, cut short at the walls of the box."""

    offsets: Array  # from the centre
    z: Array  # the same, in the coordinates that make the region a standard normal
    cut: Array  # marks the rows that met a wall


class Region(NamedTuple):
    centre: Array
    size: Array  # the root mean square of the standard deviations, as shares of the box
    shape: Shape
    size_path: Array  # recent moves of the centre, in z
    shape_path: Array  # and in sizes

    @classmethod
    def around(cls, centre: Array, size: ArrayLike, shape: Shape) -> "Region":
        at_rest = jnp.zeros_like(centre)
        return cls(centre, jnp.asarray(size, centre.dtype), shape, at_rest, at_rest)

    def least_deviations(self, space: Space) -> Array:
        """Give the standard deviations that keep a stepped variable's neighbours in play."""
        return 0.35 * space.reach(self.centre)

    def deviations(self, space: Space) -> Array:
        learnt = self.size * self.shape.extents * space.width
        return jnp.maximum(learnt, self.least_deviations(space))

    def has_settled(self, space: Space, tuning: Tuning) -> Array:
        """Say whether the region is so small that it lies in one basin."""
        # Steps stop it at exactly 1.
        return self._in_settled_sizes(self.deviations(space), space, tuning) < 1.01

    def is_near(self, x: Array, space: Space, tuning: Tuning) -> Array:
        return self._in_settled_sizes(self.centre - x, space, tuning) < tuning.same_place**2

    def reaches(self, x: Array, space: Space) -> Array:
        return jnp.all(abs(x - self.centre) <= 4 * self.deviations(space))

    def _in_settled_sizes(self, lengths: Array, space: Space, tuning: Tuning) -> Array:
        """Give the mean square over the variables that are free to move."""
        narrow = jnp.maximum(tuning.settled_size * space.width, self.least_deviations(space))
        return jnp.sum(divide(lengths, narrow) ** 2) / jnp.sum(narrow > 0, dtype=space.dtype)

    def sample(self, z: Array, space: Space) -> Sample:
        unit = (self.deviations(space) / self.shape.extents)[None]
        free = unit * self.shape.stretch(z)
        offsets = jnp.clip(
            free, *((wall - self.centre)[None] for wall in (space.lower, space.upper))
        )
        z += self.shape.unstretch((offsets - free) / jnp.where(unit > 0, unit, 1))
        return Sample(offsets, z, jnp.any(offsets != free, axis=1))

    def learn(
        self, sample: Sample, ranks: Array, drawn: Array, pace: Array, space: Space, tuning: Tuning
    ) -> "Region":
        """Move toward the better half of a batch.

        Args:
            ranks: of the rows, from 0.
            drawn: marks the rows that came from the region, which rank before any others.
            pace: the share of a full step to take. The centre then averages over 1/pace batches,
                and sees past local optima as a population that much larger would.
        """
        (rows, n), dtype = sample.z.shape, sample.z.dtype
        rewards, penalties = _weights(rows)
        mass = float(1 / np.sum(rewards**2))
        better = jnp.where(drawn, jnp.asarray(rewards, dtype)[ranks], 0)
        worse = jnp.where(drawn & ~sample.cut, jnp.asarray(penalties, dtype)[ranks], 0)
        # A wall can turn a draw into one that the region would never make.
        longest = math.sqrt(n) + 2 * n / (n + 2)
        taming = longest / jnp.maximum(jnp.linalg.norm(sample.z, axis=1), longest)
        # Cut draws lean inward, which would pull the centre toward the middle of the box.
        relief = tuning.wall_relief * jnp.mean(sample.cut, dtype=dtype) / rows
        pull = ((better - relief) * taming)[:, None]
        move = math.sqrt(mass) * jnp.sum(pull * sample.z, axis=0)

        paced_mass = mass / pace
        size_rate = 0.6 * pace * (paced_mass + 2) / (n + paced_mass + 5)
        size_path = _extended(self.size_path, move, size_rate)
        by_chance = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = jnp.linalg.norm(size_path) / by_chance
        growth = jnp.exp(jnp.minimum(size_rate / (1 + size_rate) * (length - 1), 1))

        # While the size is still catching up, a long path says nothing about the shape.
        move = jnp.where(length < 1.4 + 2 / (n + 1), move, 0)
        shape_rate = pace * (4 + paced_mass / n) / (n + 4 + 2 * paced_mass / n)
        shape_path = _extended(self.shape_path, self.shape.stretch(move), shape_rate)
        lesson = Lesson(
            sample.z * taming[:, None], better, worse, mass, self.shape.unstretch(shape_path)
        )
        shape, swelling = self.shape.learn(lesson, pace, tuning.shape_rate)

        centre = self.centre + pace * jnp.sum(pull * sample.offsets, axis=0)
        centre = jnp.clip(centre, space.lower, space.upper)
        size = jnp.minimum(self.size * growth * swelling, _LARGEST_SIZE)
        return Region(centre, size, shape, size_path, shape_path / swelling)


def _extended(path: Array, move: Array, rate: Array) -> Array:
    """Average the moves so that, if they are random, the path is a standard normal."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * move


def _weights(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Weigh the ranks: the better half sums to 1, and the worse to -1."""
    ranks = np.arange(1, max(rows, 4) + 1)
    weights = np.log((len(ranks) + 1) / 2 / ranks)
    better, worse = np.maximum(weights, 0), np.minimum(weights, 0)
    return better / better.sum(), worse / -worse.sum()
