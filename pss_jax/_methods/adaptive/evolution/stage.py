"""An evolution strategy that adapts the prominent region, and restarts it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._backend.pytree import pytree
from ...._backend.random import gaussian, unit
from ...._backend.transforms import computed_once, when
from ...._problem.evaluations import Evaluations
from ...._problem.points import Points, select
from ...._problem.space import Space
from ...state import State
from ..box import Box
from ..stage import Proposal, Report, Stage, Terms, is_cold
from .gaussian import LARGEST_SIZE, Gaussian, Sample, Weights
from .search import Search

_FEWEST_DRAWS = 4  # from which it learns
_LEARNING = 50  # times (n + 1)²: the evaluations in which it learns a shape and converges
_CONVERGING = 450  # evaluations for each variable, which a search needs at full speed
_PARENTS = 0.8  # times the root of those that are left beyond them
_VARIABLES_FOR_PARENT = 25  # at most, however short the budget
_EARLIER = 8  # the best earlier points that it learns from, for each variable
_LONGEST_DRAW = 3  # in boxes, so that with many variables each moves less


class Memory(NamedTuple):
    search: Search
    sample: Sample  # the next draws
    searches: Array  # how many have begun
    polished: Array  # the best value, when a search last ended right at the best point


@pytree
class Evolution(Stage):
    """The first search is wide and as slow as the budget allows. Later ones vary, as in BIPOP."""

    has_region = True

    def terms(self, box: Box) -> Terms:
        # It gets credit for its late gains as far as it has the time for them.
        budget = self.horizon.astype(box.dtype) * self.population
        in_time = jnp.minimum(budget / (_LEARNING * (box.n + 1) ** 2), 1)
        credit = in_time if box.residuals is None else 0
        return Terms(3, 150, credit, late=True, fewest=_FEWEST_DRAWS)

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
        self, state: State, box: Box, batch: Evaluations, own: Array, bits: Array
    ) -> tuple[Memory, Report]:
        search, sample, searches, polished = state.memory
        if batch.asked is not None:
            others = ~batch.asked & (batch.value < jnp.inf)
            sample, own = _with_others(search, sample, batch.x, others, box), own | others
        adapted, spent = search.adapted(state, box, batch, sample, own)
        suited = box.magnitudes.suit(state.best.x)
        enough = jnp.sum(own, dtype=jnp.int32) >= _FEWEST_DRAWS
        # What one search has polished, the next need only come back to.
        best, arrived = state.best.feasible_value, search.has_settled_at(state.best.x, box)
        returned = arrived & (best == polished)
        ended = enough & (spent | returned | (search.logarithmic & ~suited)) & (searches > 0)
        over = ended | (searches == 0)
        fresh = self._successor(state, box, suited, unit(bits[-box.size - 3 :], box.dtype))
        if batch.asked is not None:
            informed = enough & (state.generation < 0) & ~fresh.logarithmic
            fitted = _fitted(Points.of(batch), own, fresh.gaussian.size(box), box)
            fresh = fresh._replace(gaussian=select(informed, fitted, fresh.gaussian))
        search = select(over, fresh, select(enough, adapted, search))

        z = computed_once(gaussian(bits[: self.population * box.size], box.dtype))
        z = z.reshape(self.population, box.size)
        sample = search.gaussian.sample(jnp.where(box.free[None], z, 0), box)
        optimum = jnp.where(returned, best, adapted.record.feasible_value)
        optimum = jnp.where(ended & adapted.independent, optimum, jnp.inf)
        polished = jnp.where(ended & arrived, best, polished)
        searches += over.astype(jnp.int32)
        # Its first search may still find more, but in a fit it has too few rows to end.
        explored = (searches > 1) | (box.residuals is not None)
        # Under noise its better points seldom show as better values.
        report = Report(optimum, explored, specialist=box.noisy)
        return Memory(search, sample, searches, polished), report

    def _successor(self, state: State, box: Box, suited: Array, u: Array) -> Search:
        """Begin again, slowly at the best point or quickly anywhere, from n + 3 uniform numbers."""
        best, last, first = state.best, state.memory.search, state.memory.searches == 0
        place, (kind, width, view) = u[:-3], u[-3:]
        logarithmic = suited & box.magnitudes.draw_view(suited, view)
        far = ((kind < 0.5) | ~best.informative) & ~first
        # The best of a first, random batch says less than the box does.
        cold = first & is_cold(state)
        mean = box.lower + jnp.where(cold, 0.5, place) * box.width
        mean = jnp.where(cold | far, mean, box.magnitudes.view(best.x, logarithmic))
        widest = jnp.minimum(LARGEST_SIZE, _LONGEST_DRAW / jnp.sqrt(box.n))
        size = widest * jnp.where(first, 1, 10**-width)

        left = jnp.maximum(self.horizon - state.generation, 1).astype(box.dtype) * self.population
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


def _with_others(search: Search, sample: Sample, x: Array, others: Array, box: Box) -> Sample:
    """Take the points that nobody asked for as draws."""
    sample = jax.tree.map(lambda rows: jnp.resize(rows, (len(x), *rows.shape[1:])), sample)

    def injected(sample: Sample) -> Sample:
        viewed = jax.vmap(box.magnitudes.view, (0, None))(x, search.logarithmic)
        return select(others, search.gaussian.injected(viewed, box), sample)

    return when(jnp.any(others), injected, sample)


def _fitted(earlier: Points, known: Array, widest: Array, box: Box) -> Gaussian:
    """Begin where the better of the earlier points lie, and as widely spread as they are."""
    count = jnp.minimum(jnp.sum(known, dtype=jnp.int32), _EARLIER * box.numbers[-1])
    weights = Weights.of(earlier.ranks(), count, box.dtype).better[:, None]
    mean = jnp.sum(weights * earlier.x, axis=0)
    variance = jnp.sum(weights * ((earlier.x - mean[None]) * box.per_unit[None]) ** 2) / box.n
    return Gaussian.around(mean, jnp.minimum(jnp.sqrt(variance), widest), box)
