"""AdaptivePSS: descents, redraws and a stage that explores, which take turns with the batch."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.checks import whole
from ..._backend.hardware import require_bytes
from ..._backend.pytree import pytree, static
from ..._backend.random import Draws, unit
from ..._backend.transforms import batched_like, vary_like, when
from ..._problem.evaluations import Evaluations
from ..._problem.points import Points, select
from ..._problem.problem import Problem
from ..._problem.space import Space
from ..method import Method
from ..state import Findings, State
from ..told import constraint_table
from .box import Box
from .descent.model import is_fit
from .descent.stage import sizes
from .lineup import Lineup, short_budget
from .race import SEARCHING, Race, phase, until_comparing
from .redraws import places, scrambled
from .restoration import STEPS, Restoration
from .schedule import EXPLORER, NOBODY
from .stage import EXTRA_WORDS, Lesson
from .stages import Stages

_LEAST_BATCH = 5


class Memory(NamedTuple):
    begun: Array  # not until the box has been filled
    box: dict[str, Array]  # what a `Box` adds to the space
    stages: Stages
    race: Race | None  # None without noise
    restoration: Restoration | None  # None unless there are constraints too


@pytree
class AdaptivePSS(Method):
    """The default method: quasi-Newton descents and an evolution strategy, in turns.

    Generation 0 fills the box. After that, three stages take turns with the batch. Descents follow
    the slopes and the constraints, evolution adapts a prominent region, and redraws change one
    variable of the best point. Each gets more turns while it finds more. On a short budget with
    few variables, a quadratic surrogate takes their place.

    Args:
        max_evals: the budget. Any part of it that does not fill a generation is left unspent.
        batch: candidates in a generation, at least 5. By default it grows with the budget to
            about 30. Set it to keep more workers than that busy.
        optima: list so many of the best distinct local optima, in `result.optima`. The search then
            spends more on new starts, and less on the best point.

    >>> method = AdaptivePSS(max_evals=30_000)
    >>> method.population, method.iterations
    (30, 999)
    """

    max_evals: int = static(default=30_000)
    batch: int | None = static(default=None)
    optima: int | None = static(default=None)
    _takes_infinite_bounds = True
    _reads_evaluations = True

    def __post_init__(self) -> None:
        vars(self).update(
            max_evals=whole("max_evals", self.max_evals, 1),
            batch=None if self.batch is None else whole("batch", self.batch, _LEAST_BATCH),
            optima=None if self.optima is None else whole("optima", self.optima, 1),
        )
        super().__post_init__()

    def __repr__(self) -> str:
        """Checkpoints compare this text, so it leaves out a setting that earlier ones lack."""
        optima = f"optima={self.optima}, " * bool(self.optima)
        return f"{type(self).__name__}({optima}max_evals={self.max_evals}, batch={self.batch})"

    @property
    def population(self) -> int:  # type: ignore[override]
        if self.batch is not None:
            return min(self.batch, self.max_evals)
        ideal = min(max(round(math.sqrt(self.max_evals) / 3), 6), 30, self.max_evals)
        # A near size that divides the budget leaves none of it unspent.
        near = range(ideal - ideal // 5, ideal + ideal // 5 + 1)
        return min(near, key=lambda size: (self.max_evals % size > 0, abs(size - ideal)))

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return self.max_evals // self.population - 1

    def with_budget(self, max_evals: int) -> Self:
        return dataclasses.replace(self, max_evals=max_evals)

    def _preferring(self, population: int) -> Self:
        return (
            self if self.batch else dataclasses.replace(self, batch=max(population, _LEAST_BATCH))
        )

    def _for_any_budget(self, space: Space) -> Method:
        if type(self) is not AdaptivePSS or self.population < _LEAST_BATCH:
            return self
        # All that the static budget still does is choose the stages.
        short = short_budget(space)
        budget = short if self.max_evals <= short else 2**31 - 1
        return _AnyBudget(budget, self.population, self.optima, np.int32(self.iterations + 1))

    @property
    def _generations(self) -> Array:
        return jnp.asarray(self.iterations + 1, jnp.int32)

    def _budget(self, box: Box) -> Array:
        return self._generations.astype(box.dtype) * self.population

    def _rows_with_slopes(self, space: Space) -> int:
        # Elsewhere one row is spared, which is not worth compiling the problem twice.
        return sizes(self.population, space)[1] if is_fit(space) else self.population

    def _lineup(self, space: Space) -> Lineup:
        return Lineup.of(space, self.max_evals, self.population, bool(self.optima))

    def _fresh(self, key: Array, problem: Problem, x0: Any) -> State:
        if self.optima and problem.stochastic:
            raise ValueError("optima needs exact values, so it cannot go with a noisy problem")
        state = super()._fresh(key, problem, x0)
        return state.replace(standard_error=_no_estimate()) if state.space.noisy else state

    def _carried(self, state: State, old: Any) -> Any:
        if not isinstance(old, Memory):
            return state.memory
        draws, box = Draws(state.key, state.generation, state.space.dtype), _box(state)
        z = jnp.where(box.free[None], draws.normal(self.population, box.size), 0)
        stages = state.memory.stages._replace(candidates=self.propose(state, draws))
        stages = stages.carried(old.stages, state.best.x, z, self._lineup(state.space), box)
        return state.memory._replace(begun=jnp.ones((), bool), stages=stages)

    def _moved(self, state: State) -> Any:
        return state.memory._replace(box=Box.around(state.space).derived)

    def _under_noise(self, state: State) -> State:
        space = dataclasses.replace(state.space, noisy=True)
        return state.replace(space=space, memory=self.start(space), standard_error=_no_estimate())

    def start(self, space: Space) -> Any:
        box, rows, optima = Box.around(space), self.population, self.optima or 0
        each = 8 * (rows + 1) * (box.size + 2)  # bytes, with its distance from each descent
        require_bytes({f"list fewer optima than {optima:,}": optima * each})
        stages = Stages.blank(self._lineup(space), rows, optima, self._budget(box), box)
        race = Race.blank(space) if space.noisy else None
        return Memory(jnp.zeros((), bool), box.derived, stages, race, Restoration.blank(box))

    def region(self, state: State) -> tuple[Array, Array]:
        """Give a box round the points that evolution or the surrogate draws."""
        explorer = state.memory.stages.explorer
        return super().region(state) if explorer is None else explorer.region(_box(state))

    def converged(self, state: State, tol: Any) -> Array:
        """Say whether six restarts have ended within `tol` of the best value."""
        stages = state.memory.stages
        agreeing = stages.agreement.within(tol, state)
        # The first search may still find more, but in a fit it has too few turns to end.
        if stages.explorer is None or state.space.residuals is not None:
            return agreeing
        return agreeing & (stages.explorer.searches > 1)

    def _findings(self, state: State) -> Findings:
        stages, race, arrived = state.memory.stages, state.memory.race, jnp.zeros((), bool)
        if race is not None:
            return Findings.of_noisy(race.sample)
        for stage in stages.descents, stages.explorer:
            arrived |= stage is not None and stage.is_locally_optimal(state.best, _box(state))
        return Findings(arrived, stages.descents.listing.optima if self.optima else None)

    def propose(self, state: State, draws: Draws) -> Array:
        def fill_the_box(x: Array) -> Array:
            every_third = jnp.asarray(np.arange(len(x)) % 3 == 2)  # is drawn by magnitude
            u = unit(scrambled(state.key, x.shape), x.dtype)
            return vary_like(_box(state).anywhere(u, every_third, state.best.x), x)

        return when(~state.memory.begun, fill_the_box, state.memory.stages.candidates)

    def update(self, state: State, batch: Any, draws: Draws) -> Any:
        batch = Evaluations(*batch)  # a user's own hybrid has only `Points`
        stages = batched_like(state.memory.stages, state.stalled)
        stages = stages.after(self._lesson(state, batch, draws), self._lineup(state.space))
        return vary_like(state.memory._replace(begun=jnp.ones((), bool), stages=stages), state)

    def _lesson(self, state: State, batch: Evaluations, draws: Draws) -> Lesson:
        box, best, rows = _box(state), state.best, self.population
        left = self._generations - 1 - lax.rem(state.generation, self._generations)
        start, drawn = best.x, (state.stalled == 0) & (state.generation >= 0) & (not box.started)
        if state.start is not None:
            given = Points.of(batch).take(slice(len(state.start)))
            start = jnp.where(state.generation == 0, given.x[given.leader()], start)
        bits = draws.bits(rows, box.size + EXTRA_WORDS)
        by_magnitude = unit(bits[:, -1], box.dtype) < box.share_by_magnitude(best.x)
        even = places(state.memory.stages.redrawn, rows, state.key, box)
        u = jnp.vstack([unit(bits[:, : box.size], box.dtype), even])
        points = box.anywhere(u, jnp.tile(by_magnitude, 2), best.x)
        return Lesson(
            box=box,
            batch=batch,
            best=best,
            generation=state.generation,
            budget=self._budget(box),
            left=left.astype(box.dtype) * rows,
            first=~state.memory.begun,
            cold=drawn | ~best.informative,
            start=start,
            bits=bits,
            anywhere=points[:rows],
            in_turn=points[rows:],
            by_magnitude=by_magnitude,
        )

    def _absorb(self, state: State, batch: Any) -> State:
        """Under noise the stages search as ever, between the pauses of a race."""
        memory, race, rows = state.memory, state.memory.race, self.population
        # A hybrid keeps the luckiest point, and a few earlier points give no more than that.
        if race is None or state.standard_error is None or len(batch.x) < rows:
            return super()._absorb(state, batch)
        box, points = _box(state), Points.of(batch).take(slice(rows))
        arrived = jnp.ones(rows, bool) if batch.asked is None else batch.asked[:rows]
        race = select(memory.begun, race, race.inheriting(state))
        told = super()._absorb(state.replace(best=race.luckiest), batch)
        race = race.after(told, box.snap(memory.stages.candidates), points, arrived)
        told = race.reported(state, told, points, arrived)

        timing, stages = (told.generation, self._generations, rows), told.memory.stages
        centre, restoration = stages.explorer.centre, memory.restoration
        if restoration is not None:  # which has the first row while a comparison is near
            values = constraint_table(batch.take(slice(rows)), box)
            wait = until_comparing(*timing)[0]
            assert values is not None
            drawn = arrived & (memory.stages.owners == EXPLORER)
            restoration = restoration.learnt(points.x, values, drawn, box)
            restoration = restoration.stepped(values[0], centre, wait >= STEPS, box)
            centre, stages = restoration.x, stages.given(NOBODY, restoration.x[None], wait <= STEPS)
        race = race._replace(kind=phase(*timing))
        stages = stages.given(NOBODY, race.candidates(centre, rows), race.kind != SEARCHING)
        memory = told.memory._replace(stages=stages, race=race, restoration=restoration)
        return vary_like(told.replace(memory=memory), state)

    def _repeats(self, generation: Array) -> Array:
        return phase(generation, self._generations, self.population) != SEARCHING


def _no_estimate() -> Array:
    return jnp.full((), jnp.nan, float)


def _box(state: State) -> Box:
    return Box(**vars(state.space), **state.memory.box)


@pytree
class _AnyBudget(AdaptivePSS):
    """Its number of generations is a leaf, so another budget needs no new program."""

    _generations: Any = None
