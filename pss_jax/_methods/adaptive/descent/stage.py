"""Descents side by side, each of which starts again when it ends."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._backend.linalg import rows_at
from ...._backend.pytree import pytree
from ...._backend.random import unit
from ...._backend.transforms import computed_once, if_needed
from ...._problem.evaluations import Evaluations
from ...._problem.points import Points, select
from ...._problem.space import Space
from ...state import Findings, Optima, State, unevaluated
from ..box import Box, is_structured
from ..finish import Finish
from ..stage import Proposal, Report, Stage, Terms, Turns, is_cold, new_best
from . import optima, starts
from .blocks import Blocks
from .checks import Check
from .given import Trust
from .lane import Aims, End, Lane, Next
from .model import fits_residuals
from .optima import Walk
from .pool import Pool
from .scales import Home
from .starts import Dice, Start, Surroundings
from .told import read

_TURN = 15  # iterations with which the descents open a run and close it
_OPENING = 4000  # over n + 1: more evaluations at first, since few variables allow many starts
_FAVOUR_IN_FIT = 0.1  # which leaves rows to the redraws, as they find periods far more cheaply
_LEAST_SHARE = 0.01  # of a step, which counts towards the resolution
_PROBING = 0.1  # the share of fits that measure the noise again


class Memory(NamedTuple):
    lanes: Lane  # along a leading axis
    polished: Points  # the last best point that a descent found or started from, without x
    finish: Finish  # the last at the best point
    home: Home | None
    sizes: Array | None  # of the constraints
    trust: Trust | None
    pool: Pool | None  # a fit gains nothing by it
    optima: Optima | None
    walks: Walk | None  # one for each lane


@pytree
class Descent(Stage):
    """The first lane takes the user's start, and polishes the best points of other stages."""

    samples = False

    def _blocks(self, space: Space) -> Blocks:
        return Blocks.of(self.population, space)

    def terms(self, box: Box) -> Terms:
        iteration = box.n + 1
        most = _OPENING / iteration + _TURN * iteration
        if box.noisy:  # which differences seldom survive, so they get a try only if that is cheap
            budget = self.horizon.astype(box.dtype) * self.population
            opening = jnp.minimum(most, budget / 10 - 5 * iteration)
            return Terms(1.5, 30, turns=Turns(opening, most, 0))
        closing = _TURN * jnp.maximum(iteration, self.population)
        opening = 0 * most if self._is_plain_fit(box) else most
        return Terms(1.5, 30, credit=1.0, turns=Turns(opening, most, closing))

    def _is_plain_fit(self, box: Box) -> bool:
        return fits_residuals(box) and not (box.constrained or self.optima)

    def words(self, box: Box) -> int:
        return self._blocks(box).lanes * Dice.count(box.size)

    def start(self, space: Space) -> Memory:
        box, count = Box.around(space), self._blocks(space).lanes
        each = Lane.blank(box), Walk.blank(box) if self.optima else None
        lanes, walks = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), each)
        return Memory(
            lanes,
            polished=unevaluated(space).without_x(),
            finish=Finish.blank(space),
            home=Home(box.lower, box.width) if box.started else None,
            sizes=None if box.limits is None else jnp.zeros_like(box.limits.high),
            trust=Trust.blank(box) if box.gradient else None,
            pool=None if self.optima or fits_residuals(box) else Pool.blank(box),
            optima=optima.blank(self.optima, box) if self.optima else None,
            walks=walks,
        )

    def _findings(self, state: State) -> Findings:
        memory = state.memory
        arrived = memory.finish.holds(state.best, Box.around(state.space))
        return Findings(
            arrived & (memory.trust is None or jnp.all(memory.trust.felt)), memory.optima
        )

    def proposal(self, state: State, box: Box) -> Proposal:
        blocks = self._blocks(box)

        def block(lane: Lane) -> Proposal:
            logarithmic = jnp.broadcast_to(lane.start.logarithmic, (blocks.size, 1))
            points = lane.slopes.points(blocks.size, box.in_units(lane.start.units))
            return Proposal(points, logarithmic, lane.slopes.wanted(blocks.size, box))

        return jax.tree.map(blocks.joined, jax.vmap(block)(state.memory.lanes))

    def learn(
        self, state: State, box: Box, batch: Evaluations, own: Array, bits: Array
    ) -> tuple[Memory, Report]:
        memory, best, blocks = state.memory, state.best, self._blocks(box)
        told, sizes = read(batch, memory.sizes, box)
        if box.tolerance is not None and sizes is not None:
            box = dataclasses.replace(box, tolerance=box.tolerance / sizes)
        finds = jnp.any(blocks.split(own & new_best(state, batch)), axis=1)
        if box.step is not None:
            # A descent that moves stepped variables may leave its find behind.
            loose = jnp.any(jax.vmap(Start.loose, (0, None))(memory.lanes.start, box), axis=1)
            finds &= ~(loose & jnp.any(box.continuous))
        polish = (np.arange(blocks.lanes) == 0) & best.beats(memory.polished) & ~jnp.any(finds)
        polish &= True if memory.walks is None else ~memory.walks.active
        rows = jax.tree.map(blocks.split, (told, own))
        fill = jax.vmap(functools.partial(Lane.filled, box=box))
        lanes, ready = fill(memory.lanes, rows[0], rows[1], polish)

        around = self._surroundings(state, batch, box)
        polished = select(jnp.any(finds), best.without_x(), memory.polished)
        memory = memory._replace(lanes=lanes, polished=polished, home=around.home, sizes=sizes)
        u = unit(bits[: self.words(box)], box.dtype).reshape(blocks.lanes, -1)
        dice = jax.vmap(functools.partial(Dice.of, n=box.size))(u)

        def advance(pair: tuple[Memory, Array]) -> tuple[Memory, Array]:
            return _advanced(pair[0], ready, polish, dice, best, around, box)

        memory, optimum = if_needed(jnp.any(ready), advance, (memory, jnp.full((), jnp.inf, float)))
        if memory.trust is not None:
            model = memory.lanes.iterate.model
            slopes = abs(model.slopes) + model.curvatures
            stepped, failed = ready & (lanes.iterate.share > 0), memory.lanes.iterate.failures > 0
            memory = memory._replace(trust=memory.trust.after(slopes, stepped, failed))
        return memory, self._report(memory, optimum, box)

    def _surroundings(self, state: State, batch: Evaluations, box: Box) -> Surroundings:
        memory, best = state.memory, state.best
        opening, home = ~memory.polished.informative, memory.home
        if home is not None:
            # The best of the user's starts, or the best point if the run did not begin with them.
            given = Points.of(batch).take(slice(1 if state.start is None else len(state.start)))
            x = jnp.where(state.generation == 0, given.x[given.leader()], best.x)
            opening &= ~memory.lanes.is_users[0]
            home = select(opening, Home.at(x, box), home)
        # A first batch says little about more variables than it has rows.
        doubt = jnp.where(opening & is_cold(state), jnp.maximum(1 - self.population / box.n, 0), 0)
        centred = best.x + doubt * (box.lower + box.width / 2 - best.x)
        return Surroundings(best._replace(x=centred), opening, home, memory.pool)

    def _report(self, memory: Memory, optimum: Array, box: Box) -> Report:
        def resolution(lane: Lane) -> Array:
            # It is larger where only a share of a step can be taken, as among straddled kinks.
            change = lane.slopes.resolution(lane.iterate.model, box.in_units(lane.start.units))
            return change / jnp.maximum(lane.iterate.share, _LEAST_SHARE)

        lanes = memory.lanes
        specialist: Array | float = is_structured(box) or bool(self.optima)
        progress = jnp.where(lanes.start.independent[0], 0, lanes.iterate.progress[0])
        if memory.trust is not None:
            specialist = memory.trust.success**4 * jnp.mean(memory.trust.felt, dtype=box.dtype)
        specialist *= _FAVOUR_IN_FIT if self._is_plain_fit(box) else 1
        return Report(
            optimum=optimum,
            progress=progress / (1 if box.gradient else box.n + 1),
            noise=jnp.min(lanes.iterate.model.noise[:, 0]),
            resolution=jnp.min(jax.vmap(resolution)(lanes)),
            specialist=False if box.noisy else specialist,
            urgent=False if box.noisy else lanes.is_users[0],
        )


@pytree
class FromTheStart(Descent):
    """Only the descent from the user's start, beside a stage that needs whole batches."""

    def _blocks(self, space: Space) -> Blocks:
        return Blocks(self.population, 1, max(self.population - 1, 1))

    def terms(self, box: Box) -> Terms:
        none = jnp.zeros((), box.dtype)
        return Terms(0, 1, turns=Turns(none, none, 0))


def _advanced(
    memory: Memory,
    ready: Array,
    polish: Array,
    dice: Dice,
    best: Points,
    around: Surroundings,
    box: Box,
) -> tuple[Memory, Array]:
    """Step in the lanes that are `ready`. Also give the least value of an independent end."""
    before, listed, walks, home = memory.lanes, memory.optima, memory.walks, memory.home
    goal = best.feasible_value if listed is None else listed.fun[-1]
    aims = Aims(best, memory.finish.holds(best, box), goal, listed)

    def step(lane: Lane, polish: Array, walk: Walk | None) -> tuple[Lane, Next, End]:
        own = aims if walk is None else aims._replace(certain=aims.certain | walk.active)
        return lane.stepped(polish, own, box)

    lanes, following, ends = jax.vmap(step)(before, polish, walks)
    ends = ends._replace(over=ends.over & ready)
    if listed is not None and walks is not None:
        listed, walks = optima.after(listed, walks, ends, around, box)

    def go_on(
        lane: Lane,
        following: Next,
        end: End,
        polish: Array,
        dice: Dice,
        walk: Walk | None,
        first: Array,
    ) -> Lane:
        start = computed_once(_new_start(lane, end, polish, dice, listed, around, box))
        start = start if walk is None else select(walk.active, walk.start(around, box), start)
        users = first & around.opening & (home is not None)
        start = start if home is None else select(users, Start.at(*home, box), start)
        anew = Next(
            following.trial, end.over, start, lane.check and Check.opened(users, users, start.units)
        )
        return lane.continued(select(end.over, anew, following), dice.probing < _PROBING, box)

    first = np.arange(len(ready)) == 0
    lanes = select(
        ready, jax.vmap(go_on)(lanes, following, ends, polish, dice, walks, first), before
    )
    if home is not None:
        measuring = lanes.is_users[0] & jnp.all(lanes.start.x[0] == home.x)
        home = home._replace(units=jnp.where(measuring, lanes.start.units[0], home.units))

    checked = True if before.check is None else before.check.active
    arrivals = ends.over & ends.at_best & checked
    finish = jax.tree.map(lambda column: rows_at(column, jnp.argmax(arrivals)), ends.finish)
    taken = ends.over[0] & ~lanes.is_users[0] & (walks is None or ~walks.active[0])
    values = jnp.where(ends.over & ends.telling, ends.finish.value, jnp.inf)
    memory = memory._replace(
        lanes=lanes,
        pool=memory.pool
        and memory.pool.offered(rows_at(ends.finish.x, jnp.argmin(values)), values.min(), box),
        polished=select(taken, best.without_x(), memory.polished),
        finish=select(jnp.any(arrivals), finish, memory.finish),
        home=home,
        optima=listed,
        walks=walks,
    )
    telling = ends.telling | (before.check is not None and arrivals)
    counted = ends.over & telling & before.start.independent
    return memory, jnp.min(jnp.where(counted, ends.finish.value, jnp.inf))


def _new_start(
    lane: Lane,
    end: End,
    polish: Array,
    dice: Dice,
    listed: Optima | None,
    around: Surroundings,
    box: Box,
) -> Start:
    reviving, revived = starts.revived(
        dice, around, lane.start, lane.iterate.x, end.idle, end.inert, box
    )
    # A fit's descents are short, so any end is worth another try.
    reviving &= lane.iterate.begun & (fits_residuals(box) or end.at_best)
    drawn = (
        starts.drawn(dice, around, box)
        if listed is None
        else optima.steered(dice, listed, around, box)
    )
    start = select(reviving, revived, drawn)
    return select(polish, starts.polishing(dice, around, box), start)
