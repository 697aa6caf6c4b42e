"""Descents side by side, each of which starts again when it ends."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._backend.pytree import pytree
from ...._backend.random import unit
from ...._backend.transforms import when
from ...._problem.evaluations import Evaluations
from ...._problem.points import Points, select
from ...._problem.space import Space
from ...state import State, unevaluated
from ...told import constraint_table
from ..box import Box, is_structured
from ..stage import Proposal, Report, Stage, Terms, Turns, is_cold, new_best
from . import levenberg
from .iteration import Iterate
from .starts import Start, draw_start, revival
from .stencil import Stencil, fits_residuals

_MOST_LANES = 6
_TURN = 15  # iterations with which the descents open a run and close it
_OPENING = 4000  # over n + 1: more evaluations at first, since few variables allow many starts
_LEAST_SHARE = 0.01  # of a step, which counts towards the `resolution`


class Lane(NamedTuple):
    """One descent after another, in one block of rows."""

    iterate: Iterate
    stencil: Stencil
    start: Start


class Memory(NamedTuple):
    lanes: Lane  # along a leading axis
    polished: Points  # the last best point that a descent found or started from, without x

    @property
    def noise(self) -> Array:
        """The objective's, as the descent with the most precise values has it."""
        return jnp.min(self.lanes.iterate.model.noise[:, 0])

    def resolution(self, box: Box) -> Array:
        """Give the least gain that the slopes can account for: the change across a stencil.

        It is larger where only a share of the step can be taken, as among kinks that the stencil
        straddles. With exact values it is next to nothing.
        """
        iterate, offsets = self.lanes.iterate, self.lanes.stencil.first * box.per_width[None]
        gradients = iterate.model.slopes[..., 0]
        inside = (iterate.x > box.lower[None]) & (iterate.x < box.upper[None])
        changes = jnp.where(inside & box.continuous[None], gradients * offsets, 0)
        return jnp.min(jnp.linalg.norm(changes, axis=1) / jnp.maximum(iterate.share, _LEAST_SHARE))

    @property
    def progress(self) -> Array:
        """The recent fall in one iteration of the first descent, if it came from the best point."""
        return jnp.where(self.lanes.start.independent[0], 0, self.lanes.iterate.progress[0])


@pytree
class Descent(Stage):
    """The first lane also polishes the best points that other stages find.

    The first row of a batch is in no lane, since hybrids and adapters overwrite it.
    """

    def _layout(self, space: Space) -> tuple[int, int]:
        """Give the number of lanes, and the rows of each."""
        lanes = min(max((self.population - 1) // (space.size + 1), 1), _MOST_LANES)
        return lanes, max((self.population - 1) // lanes, 1)

    def terms(self, box: Box) -> Terms:
        iteration = box.n + 1
        most = _OPENING / iteration + _TURN * iteration
        turns = Turns(most, most, _TURN * jnp.maximum(iteration, self.population))
        if box.noisy:  # which differences seldom survive, so they get a try only if that is cheap
            budget = self.horizon.astype(box.dtype) * self.population
            return Terms(
                1.5, 30, turns=Turns(jnp.minimum(most, budget / 10 - 5 * iteration), most, 0)
            )
        return Terms(1.5, 30, credit=1.0, specialist=is_structured(box), turns=turns)

    def start(self, space: Space) -> Memory:
        box, (count, _) = Box.around(space), self._layout(space)
        iterate = Iterate.blank(box)
        lane = Lane(iterate, Stencil.blank(len(iterate.model.values), box), Start.plain(box))
        lanes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), lane)
        return Memory(lanes, unevaluated(space).without_x())

    def proposal(self, state: State, box: Box) -> Proposal:
        count, size = self._layout(box)

        def block(lane: Lane) -> Proposal:
            wanted = lane.stencil.wanted(size, box)
            logarithmic = jnp.broadcast_to(lane.start.logarithmic, (size, 1))
            return Proposal(lane.stencil.points(size, box), logarithmic, wanted)

        def as_batch(blocks: Array) -> Array:
            rows = blocks.reshape(count * size, *blocks.shape[2:])
            padding = [(self.population - len(rows), 0, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
            return lax.pad(rows, np.zeros((), rows.dtype), padding)

        return jax.tree.map(as_batch, jax.vmap(block)(state.memory.lanes))

    def learn(
        self, state: State, box: Box, batch: Evaluations, own: Array, bits: Array
    ) -> tuple[Memory, Report]:
        memory, best, (count, size) = state.memory, state.best, self._layout(box)
        values = batch.value[:, None]
        if (constraints := constraint_table(batch, box)) is not None:
            # A constraint of -∞ is met, and must not turn sums into NaN.
            values = jnp.concatenate([values, jnp.maximum(constraints, -1e30)], axis=1)
        residuals = batch.residuals if fits_residuals(box) else None
        if fits_residuals(box) and residuals is None:
            residuals = jnp.full((len(values), box.residuals), jnp.nan)

        def in_blocks(table: Array) -> Array:
            rows = table[self.population - count * size : self.population]
            return rows.reshape(count, size, *table.shape[1:])

        blocks = jax.tree.map(lambda a: in_blocks(a.astype(box.dtype)), (values, residuals))
        arrived = in_blocks(own)
        finds = jnp.any(in_blocks(own & new_best(state, batch)), axis=1)
        if box.step is not None:
            # A descent that moves stepped variables may leave its find behind.
            loose = jnp.any(jax.vmap(Start.loose, (0, None))(memory.lanes.start, box), axis=1)
            finds &= ~(loose & jnp.any(box.continuous))
        found = jnp.any(finds)
        unpolished = best.beats(memory.polished) & ~found
        polish = (np.arange(count) == 0) & unpolished
        u = unit(bits[: count * (2 * box.size + 4)], box.dtype).reshape(count, -1)
        opening, centre = ~memory.polished.informative, box.lower + box.width / 2
        # A first batch says little about more variables than it has rows.
        doubt = jnp.maximum(1 - self.population / box.n, 0)
        doubt = jnp.where(opening & is_cold(state), doubt, 0)
        origin = best._replace(x=best.x + doubt * (centre - best.x))
        advance = functools.partial(_advance, best=origin, opening=opening, box=box)
        lanes, ended, optima = jax.vmap(advance)(memory.lanes, blocks, arrived, polish, u)
        polished = select(found | ended[0], best.without_x(), memory.polished)
        memory = Memory(lanes, polished)
        progress = memory.progress / (box.n + 1)
        return memory, Report(jnp.min(optima), True, progress, memory.noise, memory.resolution(box))


def _advance(
    lane: Lane,
    values: tuple[Array, Array | None],
    arrived: Array,
    polish: Array,
    u: Array,
    best: Points,
    opening: Array,
    box: Box,
) -> tuple[Lane, Array, Array]:
    """Take in a lane's rows. Also say whether its descent has ended, and at which optimum."""
    before, stencil, start = lane.iterate, lane.stencil.filled(*values, arrived), lane.start
    loose, gains = start.loose(box), before.gains(stencil, box)
    # The rest of a stencil is not worth evaluating if its centre is rejected.
    promising = jnp.where(before.share > 0, gains[1] > 0, jnp.isfinite(stencil.table[0, 0]))
    waiting = (stencil.left(box) > 0) & (promising | (stencil.done == 0))
    # A descent that has not yet had a turn moves to a new best point.
    outdated = polish & (stencil.done == 0) & ~before.begun
    if start.held is not None:
        outdated &= ~jnp.any(start.held)

    def step(_: tuple[Lane, Array, Array]) -> tuple[Lane, Array, Array]:
        careful = ~start.independent & (not box.constrained)
        iterate, trial = before.judged(stencil, gains, jnp.any(loose), careful, box).planned(box)
        ended = over = iterate.is_over(trial.x, loose, best.feasible_value, box) | outdated
        optimum = iterate.optimum(box)
        x, fresh = draw_start(u, best, polish, opening, box)
        if iterate.damping is not None:
            # Every part of a model should be of use. An end with idle ones is no evidence of an
            # optimum, and the fit goes on with them elsewhere.
            idle = levenberg.idle(iterate.model) & box.continuous
            optimum = jnp.where(jnp.any(idle), jnp.inf, optimum)
            reviving, revived = revival(u, iterate.x, start, idle, box)
            x, fresh = select(reviving & iterate.begun & ~polish, revived, (x, fresh))
        if start.held is not None:
            # A descent that moved stepped variables goes on from its end with them held.
            holding = jnp.any(loose) & jnp.any(box.continuous) & iterate.begun & ~outdated
            x, fresh = select(holding, (iterate.x, start._replace(held=box.stepped)), (x, fresh))
            ended &= ~holding
        restarted = *iterate.restarted(x, u[-1], box), fresh
        iterate, trial, following = select(over, restarted, (iterate, trial, start))
        moved = stencil.moved(trial.x, trial.spacing, following.held, trial.kind, box)
        optimum = jnp.where(ended & start.independent, optimum, jnp.inf)
        return Lane(iterate, moved, following), ended, optimum

    unchanged = Lane(before, stencil, start), jnp.zeros((), bool), jnp.full((), jnp.inf, box.dtype)
    return when(~waiting | outdated, step, unchanged)
