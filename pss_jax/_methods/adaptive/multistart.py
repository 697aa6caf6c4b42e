"""The local stage for most problems: as many descents side by side as fit in a batch."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._problem.points import select
from ..._problem.space import Space
from .context import Generation, Proposal, Report
from .descent import Descent
from .starts import ANYWHERE, AT_BEST, Start
from .tuning import Tuning


class Multistart(NamedTuple):
    descents: Descent  # along a leading axis, like the next two
    origins: Array
    logarithmic: Array
    table: Array | None  # the values so far, where an iteration takes several generations
    filled: Array | None  # by how many generations

    @classmethod
    def blank(cls, population: int, space: Space) -> "Multistart":
        count = max(population // (space.size + 1), 1)
        generations = math.ceil((space.size + 1) / population)
        no = jnp.zeros((), bool)
        descent = Descent.at(space.lower, jnp.zeros((), space.dtype), no, space)
        one = descent, jnp.int32(ANYWHERE), no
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
        return tuning.opening * min(max(100 / space.size**2, 1), 4)

    def propose(self, population: int, space: Space) -> Proposal:
        """Give each descent's trial point and then its neighbours."""
        count, n = self.descents.trial.shape
        rows = lax.iota(jnp.int32, population) + self._first_row(population)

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
        """Advance every descent, and start again those that end.

        Args:
            unpolished: the first descent is to start next at the best point.
            resuming: and it is to do so at once, because its turn has only just begun.
            opening: the batch has filled the box, and all descents are yet to start.
        """
        count, n = self.descents.trial.shape
        stage, table, complete = self._gathered(told, opening)
        advance = functools.partial(
            Descent.advance, best=told.best.point, space=told.space, tuning=told.tuning
        )
        descents, over = jax.vmap(advance)(self.descents, table)
        stage = stage._replace(descents=select(complete, descents, self.descents))

        polishes = (lax.iota(jnp.int32, count) == 0) & unpolished
        recalled = opening | (polishes & resuming & complete)
        # A descent that moved stepped variables goes on from its end with them held.
        holding = over & complete & descents.relaxed & ~recalled
        ended = over & complete & ~holding

        independent = ended & (self.origins == ANYWHERE)
        optima = jax.vmap(Descent.optimum, (0, None))(descents, told.space)
        row = told.row + self._first_row(len(told.used))
        leading = lax.iota(jnp.int32, count) == row // (n + 1)
        report = Report(
            stepped=complete | opening,
            explored=jnp.any(leading & (self.origins != AT_BEST)),
            polishing=jnp.any(polishes & (ended | recalled)),
            smooth=jnp.any(stage.descents.smooth),
            rough=jnp.any(
                independent & ~descents.smooth & jnp.isfinite(descents.model.values[:, 0])
            ),
            optimum=jnp.min(jnp.where(independent, optima, jnp.inf)),
        )
        restarting = ended | holding | recalled
        return stage._restarted(told, restarting, holding, polishes, opening), report

    def _first_row(self, population: int) -> Array | int:
        """Say where in an iteration's rows the batch begins."""
        return 0 if self.filled is None else self.filled * population

    def _gathered(self, told: Generation, opening: Array) -> tuple["Multistart", Array, Array]:
        """Take in a batch. Give each descent's n + 1 rows, and whether they are complete."""
        stage, rows, complete = self, told.batch.value[:, None], ~opening
        if told.constraints is not None:
            # A constraint of -∞ is met, and must not turn sums into NaN.
            rows = jnp.concatenate([rows, jnp.maximum(told.constraints, -1e30)], axis=1)
        rows = rows.astype(told.space.dtype)
        if self.table is not None and self.filled is not None:
            table = select(lax.iota(jnp.int32, self.period) == self.filled, rows[None], self.table)
            complete &= self.filled + 1 == self.period
            stage = self._replace(
                table=table, filled=jnp.where(complete | opening, 0, self.filled + 1)
            )
            rows = table.reshape(-1, table.shape[-1])
        count, n = self.descents.trial.shape
        return stage, rows[: count * (n + 1)].reshape(count, n + 1, -1), complete

    def _restarted(
        self, told: Generation, chosen: Array, holding: Array, polishes: Array, opening: Array
    ) -> "Multistart":
        space, tuning = told.space, told.tuning
        choose = functools.partial(Start.choose, best=told.best, space=space, tuning=tuning)
        starts = jax.vmap(choose)(told.uniform(len(chosen), 2 * space.size + 4), polishes)
        going_on = Start(self.descents.x, self.origins, self.logarithmic, holding)
        starts = select(holding, going_on, starts)

        near_optimum = (starts.origin == AT_BEST) & ~opening
        radii = jnp.where(near_optimum, tuning.polish_radius, tuning.first_radius)
        radii *= jnp.where(starts.logarithmic, tuning.logarithmic_radius, 1)
        relaxed = ~starts.held & (space.step is not None) & (tuning.relaxed_patience > 0)
        radii = jnp.where(relaxed, tuning.relaxed_radius * space.size**0.5, radii)

        fresh = jax.vmap(Descent.at, (0, 0, 0, None))(
            starts.x, radii.astype(space.dtype), relaxed, space
        )
        fresh = fresh._replace(smooth=holding & self.descents.smooth)
        return self._replace(
            descents=select(chosen, fresh, self.descents),
            origins=jnp.where(chosen, starts.origin, self.origins),
            logarithmic=jnp.where(chosen, starts.logarithmic, self.logarithmic),
        )
