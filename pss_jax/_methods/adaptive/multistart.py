"""The local stage for most problems: as many descents side by side as fit in a batch."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._problem.points import Points, select
from ..._problem.space import Space
from .context import Generation, Proposal, Report
from .descent import Descent
from .magnitudes import Incumbent
from .tuning import Tuning

# Where a descent began.
_ANYWHERE, _NEAR_BEST, _AT_BEST = range(3)


class Start(NamedTuple):
    x: Array
    origin: Array
    logarithmic: Array


class Multistart(NamedTuple):
    descents: Descent  # along a leading axis, like the next two
    origins: Array
    logarithmic: Array
    table: Array | None  # the values so far, where an iteration takes several generations
    filled: Array | None  # by how many generations

    @classmethod
    def blank(cls, population: int, space: Space) -> "Multistart":
        count, generations = (
            max(population // (space.size + 1), 1),
            -(-(space.size + 1) // population),
        )
        no = jnp.zeros((), bool)
        one = (
            Descent.at(space.lower, jnp.zeros((), space.dtype), no, space),
            jnp.int32(_ANYWHERE),
            no,
        )
        descents, origins, views = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), one)
        if generations == 1:
            return cls(descents, origins, views, None, None)
        table = jnp.zeros((generations, population, descents.model.values.shape[1]), space.dtype)
        return cls(descents, origins, views, table, jnp.zeros((), jnp.int32))

    @property
    def period(self) -> int:
        """How many generations one iteration takes."""
        return 1 if self.table is None else len(self.table)

    def first_turn(self, population: int, space: Space, tuning: Tuning) -> float:
        """Count its iterations. With few variables, descents are cheap enough to try many."""
        return tuning.opening * min(max(75 / space.size**2, 1), 3)

    def propose(self, population: int, space: Space) -> Proposal:
        """Give each descent's trial point and then its neighbours."""
        count, n = self.descents.trial.shape
        rows = lax.iota(jnp.int32, population) + (
            0 if self.filled is None else self.filled * population
        )

        def spread(leaf: Array) -> Array:
            if count == 1:
                return jnp.broadcast_to(leaf, (population, leaf.shape[1]))
            repeated = jnp.repeat(leaf, n + 1, axis=0)
            return jnp.pad(repeated, ((0, population - len(repeated)), (0, 0)))

        moved = (rows % (n + 1) - 1)[:, None] == lax.iota(jnp.int32, n)[None]
        x = spread(self.descents.trial) + jnp.where(moved, spread(self.descents.spacing), 0)
        return Proposal(x, spread(self.logarithmic[:, None]), rows < count * (n + 1))

    def learn(
        self, told: Generation, unpolished: Array, resuming: Array, opening: Array
    ) -> tuple["Multistart", Report]:
        """Advance every descent, and start again those that end."""
        batch, best, space, tuning = told.batch, told.best, told.space, told.tuning
        count, n = self.descents.trial.shape
        table, filled, complete = self._gathered(batch, told.constraints, space)
        advance = functools.partial(Descent.advance, best=best.point, space=space, tuning=tuning)
        tables = table.reshape(-1, table.shape[-1])[: count * (n + 1)].reshape(count, n + 1, -1)
        descents, over = jax.vmap(advance)(self.descents, tables)
        descents, over = select(complete, descents, self.descents), over & complete & ~opening

        # A descent that moved stepped variables goes on from its end with them held.
        polishes = (lax.iota(jnp.int32, count) == 0) & unpolished
        recalled = polishes & resuming & complete
        holding = over & descents.relaxed & ~recalled
        ended = over & ~holding
        choose = functools.partial(_start, best=best, space=space, tuning=tuning)
        starts = jax.vmap(choose)(told.uniform(count, 2 * n + 3), polishes)
        starts = select(holding, Start(descents.x, self.origins, self.logarithmic), starts)
        radii = jnp.where(starts.origin == _AT_BEST, tuning.polish_radius, tuning.first_radius)
        radii = jnp.where(opening, tuning.first_radius, radii)
        radii *= jnp.where(starts.logarithmic, tuning.logarithmic_radius, 1)
        relaxed = ~holding & (space.step is not None) & (tuning.relaxed_patience > 0)
        radii = jnp.where(relaxed, tuning.relaxed_radius * space.size**0.5, radii).astype(
            space.dtype
        )
        fresh = jax.vmap(Descent.at, (0, 0, 0, None))(starts.x, radii, relaxed, space)
        fresh = fresh._replace(smooth=holding & descents.smooth)
        going = descents, self.origins, self.logarithmic
        stage = select(over | opening | recalled, (fresh, starts.origin, starts.logarithmic), going)

        leader = told.row + (0 if self.filled is None else self.filled * len(batch.x))
        leading = lax.iota(jnp.int32, count) == leader // (n + 1)
        independent = ended & (self.origins == _ANYWHERE)
        levels = jax.vmap(lambda d: d.merit(d.model.values, space.limits))(descents)
        report = Report(
            stepped=complete | opening,
            explored=jnp.any(leading & (self.origins != _AT_BEST)),
            polishing=(ended[0] | recalled[0] | opening) & unpolished,
            smooth=jnp.any(descents.smooth),
            rough=jnp.any(independent & ~descents.smooth & jnp.isfinite(levels)),
            optimum=jnp.min(jnp.where(independent & descents.smooth, levels, jnp.inf)),
        )
        if filled is None:
            return Multistart(*stage, None, None), report
        return Multistart(*stage, table, jnp.where(complete | opening, 0, filled)), report

    def _gathered(
        self, batch: Points, constraints: Array | None, space: Space
    ) -> tuple[Array, Array | None, Array]:
        """Add a batch to the table. Give also its count of rows, and whether it is complete."""
        rows = batch.value[:, None]
        if constraints is not None:
            # A constraint of -∞ is met, and must not turn sums into NaN.
            rows = jnp.concatenate([rows, jnp.maximum(constraints, -1e30)], axis=1)
        rows = rows.astype(space.dtype)
        if self.table is None or self.filled is None:
            return rows, None, jnp.ones((), bool)
        table = select(lax.iota(jnp.int32, self.period) == self.filled, rows[None], self.table)
        filled = self.filled + 1
        return table, filled, filled == len(table)


def _start(u: Array, polishes: Array, best: Incumbent, space: Space, tuning: Tuning) -> Start:
    """Start at the best point to polish it, or else near it or anywhere, given uniform numbers."""
    (place, chance), (kind, size, view) = u[:-3].reshape(2, -1), u[-3:]
    informative = best.point.informative
    origin = jnp.where((kind < tuning.hop_share) & informative, _NEAR_BEST, _ANYWHERE)
    origin = jnp.where(polishes & informative, _AT_BEST, origin).astype(jnp.int32)
    logarithmic = jnp.where(origin == _AT_BEST, best.small, best.draw_view(view, tuning))
    x, anywhere = best.place(logarithmic), space.lower + place * space.width
    # Basin hopping: all variables move a little, or a few are drawn anew.
    shaken = x + (2 * place - 1) * tuning.hop_size * size**2 * space.width
    redrawn = jnp.where(chance < jnp.minimum(2 / space.size, 0.5), anywhere, x)
    near = jnp.where(kind < tuning.hop_share * tuning.shaken_share, shaken, redrawn)
    x = jnp.where(origin == _AT_BEST, x, jnp.where(origin == _NEAR_BEST, near, anywhere))
    return Start(x, origin, logarithmic)
