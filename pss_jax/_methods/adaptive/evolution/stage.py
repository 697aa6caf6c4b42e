"""An evolution strategy that adapts the prominent region, and restarts it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._backend.pytree import pytree
from ...._backend.random import gaussian, unit
from ...._backend.transforms import computed_once
from ...._problem.points import Points, select
from ...._problem.space import Space
from ...method import State
from ..box import Box
from ..stage import Proposal, Stage, is_cold
from .gaussian import LARGEST_SIZE, Gaussian, Sample
from .search import Search

FEWEST_DRAWS = 4  # from which it learns
_CONVERGING = 450  # evaluations for each variable, which a search needs at full speed
_PARENTS = 0.8  # times the root of those that are left beyond them
_VARIABLES_FOR_PARENT = 25  # at most, however short the budget
_LONGEST_DRAW = 3  # in boxes, so that with many variables each moves less


class Memory(NamedTuple):
    search: Search
    sample: Sample  # the next draws
    searches: Array  # how many have begun
    polished: Array  # the best value, when a search last ended right at the best point


@pytree
class Evolution(Stage):
    """The first search is wide and as slow as the budget allows. Later ones vary, as in BIPOP."""

    generations: Any = None  # to plan for, which may be traced; by default its own

    def start(self, space: Space) -> Memory:
        box = Box.around(space)
        gaussian = Gaussian.around(box.lower + box.width / 2, LARGEST_SIZE, box)
        no = jnp.zeros((), bool)
        search = Search.at(gaussian, no, jnp.ones((), box.dtype), no, box)
        z = jnp.zeros((self.population, box.size), box.dtype)
        sample, never = Sample(z, jnp.ones(len(z), bool)), jnp.full((), jnp.nan, float)
        return Memory(search, sample, jnp.zeros((), jnp.int32), never)

    def proposal(self, state: State, box: Box) -> Proposal:
        search = state.memory.search
        x = search.gaussian.points(state.memory.sample.z, box)
        return Proposal(x, jnp.full((len(x), 1), search.logarithmic), jnp.ones(len(x), bool))

    def centre(self, state: State, box: Box) -> Array:
        search = state.memory.search
        return box.magnitudes.to_linear(search.gaussian.mean[None], search.logarithmic)[0]

    def region(self, state: State) -> tuple[Array, Array]:
        """Give the box that reaches two standard deviations from the mean."""
        box, search = Box.around(state.space), state.memory.search
        mean = search.gaussian.mean
        reach = 2 * jnp.sqrt(search.gaussian.variances) * search.gaussian.units(box)
        corners = jnp.maximum(mean - reach, box.lower), jnp.minimum(mean + reach, box.upper)
        low, high = box.magnitudes.to_linear(jnp.stack(corners), search.logarithmic)
        return low, high

    def learn(
        self, state: State, box: Box, batch: Points, own: Array, bits: Array
    ) -> tuple[Memory, Array]:
        search, sample, searches, polished = state.memory
        adapted, spent = search.adapted(state, box, batch, sample, own)
        suited = box.magnitudes.suit(state.best.x)
        enough = jnp.sum(own, dtype=jnp.int32) >= FEWEST_DRAWS
        # What one search has polished, the next need only come back to.
        best, arrived = state.best.feasible_value, search.has_settled_at(state.best.x, box)
        returned = arrived & (best == polished)
        ended = enough & (spent | returned | (search.logarithmic & ~suited)) & (searches > 0)
        over = ended | (searches == 0)
        fresh = self._successor(state, box, suited, unit(bits[-box.size - 3 :], box.dtype))
        search = select(over, fresh, select(enough, adapted, search))

        z = computed_once(gaussian(bits[: batch.x.size], box.dtype)).reshape(batch.x.shape)
        sample = search.gaussian.sample(jnp.where(box.free[None], z, 0), box)
        optimum = jnp.where(returned, best, adapted.record.feasible_value)
        optimum = jnp.where(ended & adapted.independent, optimum, jnp.inf)
        polished = jnp.where(ended & arrived, best, polished)
        return Memory(search, sample, searches + over.astype(jnp.int32), polished), optimum

    def _successor(self, state: State, box: Box, suited: Array, u: Array) -> Search:
        """Begin again, slowly at the best point or quickly anywhere, from n + 3 uniform numbers."""
        best, last, first = state.best, state.memory.search, state.memory.searches == 0
        place, (kind, width, view) = u[:-3], u[-3:]
        logarithmic = suited & box.magnitudes.draw_view(suited, view)
        far = ((kind < 0.5) | ~best.informative) & ~first
        # The best of a first, random batch says less than the box does.
        cold = first & is_cold(state, self.population)
        mean = box.lower + jnp.where(cold, 0.5, place) * box.width
        mean = jnp.where(cold | far, mean, box.magnitudes.view(best.x, logarithmic))
        widest = jnp.minimum(LARGEST_SIZE, _LONGEST_DRAW / jnp.sqrt(box.n))
        size = widest * jnp.where(first, 1, 10**-width)

        generations = self.iterations + 1 if self.generations is None else self.generations
        left = jnp.maximum(generations - state.generation, 1).astype(box.dtype) * self.population
        spare = jnp.maximum(left / box.n - _CONVERGING, 0)
        # Under noise a search slows down by itself, once it stalls.
        fewest = 1 if box.noisy else jnp.maximum(box.n / _VARIABLES_FOR_PARENT, 1)
        parents = jnp.where(far, 1, jnp.maximum(_PARENTS * jnp.sqrt(spare), fewest))
        gaussian = Gaussian.around(mean, size, box)
        # A shape takes long to learn, and neighbouring basins tend to share it. The widest
        # restarts are round, since they are to give a second opinion.
        independent = far | (size > widest / 2)
        shaped = size * last.gaussian.factor / last.gaussian.size(box)
        kept = ~independent & (logarithmic == last.logarithmic) & jnp.all(jnp.isfinite(shaped))
        gaussian = gaussian._replace(factor=jnp.where(kept, shaped, gaussian.factor))
        return Search.at(gaussian, logarithmic, parents, independent, box)
