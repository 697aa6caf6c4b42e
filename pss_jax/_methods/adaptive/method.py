"""AdaptivePSS: several stages that share the rows of each batch."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.checks import whole
from ..._backend.pytree import pytree, static
from ..._backend.random import Draws
from ..._backend.transforms import batched_like, vary_like, when
from ..._problem.evaluations import Evaluations
from ..._problem.points import Points, select
from ..._problem.problem import Problem
from ..._problem.space import Space
from ..method import Method
from ..state import Findings, State, unevaluated
from ..told import constraint_table
from .agreement import Agreement
from .box import Box
from .magnitudes import Magnitudes
from .noise import SEARCHING, Race, phase, until_comparing
from .restoration import STEPS, Restoration
from .shares import NOBODY, Shares
from .stage import Proposal, Report, Stage, answered, new_best
from .stages import short_budget, stages_for

_LEAST_BATCH = 5
_LAST_PART = 5  # of a run, in which a stage may have a closing turn


class Memory(NamedTuple):
    begun: Array  # not until the box has been filled
    candidates: Array  # the next batch
    owners: Array  # the stage that proposed each row
    stages: tuple[Any, ...]  # their memories
    shares: Shares | None  # None where one stage runs alone
    agreement: Agreement
    race: Race | None  # None without noise
    restoration: Restoration | None  # None unless there are constraints too


@pytree
class AdaptivePSS(Method):
    """The default method: quasi-Newton descents and an evolution strategy, side by side.

    Generation 0 fills the box. After that, three stages share each batch. Descents follow the
    slopes and the constraints, evolution adapts a prominent region, and a few rows redraw one
    variable of the best point. Each gets more rows while it finds more. On a short budget with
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
        budget = short_budget(space) if self.max_evals <= short_budget(space) else 2**31 - 1
        return _AnyBudget(budget, self.population, self.optima, np.int32(self.iterations + 1))

    @property
    def _generations(self) -> Array:
        return jnp.asarray(self.iterations + 1, jnp.int32)

    def _stages(self, space: Space) -> list[Stage]:
        optima = self.optima or 0
        kinds = stages_for(space, self.max_evals, optima)
        return [
            kind(self.population, generations=self._generations, optima=optima) for kind in kinds
        ]

    def _explorer(self, state: State) -> tuple[Stage, State]:
        """Give the stage that has a prominent region, and its view of the state."""
        stages = self._stages(state.space)
        index = max(range(len(stages)), key=lambda index: stages[index].has_region)
        return stages[index], _view(stages[index], state, state.memory.stages[index])

    def init(self, key: Array, problem: Problem, x0: Any = None) -> State:
        if self.optima and problem.stochastic:
            raise ValueError("optima needs exact values, so it cannot go with a noisy problem")
        state = super().init(key, problem, x0)
        unknown = jnp.full((), jnp.nan, float)
        return state.replace(standard_error=unknown) if state.space.noisy else state

    def start(self, space: Space) -> Any:
        stages, box = self._stages(space), Box.around(space)
        terms = [stage.terms(box) for stage in stages]
        sampled = space.stretched_around(unevaluated(space).x)
        return Memory(
            begun=jnp.zeros((), bool),
            candidates=jnp.zeros((self.population, space.size), space.dtype),
            owners=jnp.full(self.population, NOBODY, jnp.int32),
            stages=tuple(stage.start(sampled if stage.samples else space) for stage in stages),
            shares=Shares.opening(terms, box) if len(stages) > 1 else None,
            agreement=Agreement.blank(),
            race=Race.blank(space) if space.noisy else None,
            restoration=Restoration.blank(space),
        )

    def region(self, state: State) -> tuple[Array, Array]:
        """Give the box that reaches two standard deviations from the evolution's mean."""
        stage, view = self._explorer(state)
        low, high = (_unstretched(corner, view.space) for corner in stage.region(view))
        return low, high

    def converged(self, state: State, tol: Any) -> Array:
        """Say whether six restarts have ended within `tol` of the best value."""
        return state.memory.agreement.within(tol, state)

    def _findings(self, state: State) -> Findings:
        pairs = zip(self._stages(state.space), state.memory.stages, strict=True)
        found = [stage._findings(_view(stage, state, memory)) for stage, memory in pairs]
        arrived = jnp.stack([own.locally_optimal for own in found]).any()
        listed = [own.optima for own in found if own.optima is not None]
        if (race := state.memory.race) is not None:
            return Findings(arrived & False, failure_rate=race.estimate.failure_rate)
        return Findings(arrived, listed[0] if listed else None)

    def propose(self, state: State, draws: Draws) -> Array:
        x, space = state.memory.candidates, state.space.stretched_around(state.best.x)

        def fill_the_box(x: Array) -> Array:
            rows = space.place(draws.uniform(*x.shape))
            if state.memory.shares is not None:
                # Some rows try small magnitudes, so that the logarithmic view can show its worth.
                every_third = np.arange(len(x))[:, None] % 3 == 2
                rows = Magnitudes.of(space).to_linear(rows, jnp.asarray(every_third))
            return vary_like(_unstretched(rows, space), x)

        return when(~state.memory.begun, fill_the_box, x)

    def update(self, state: State, batch: Any, draws: Draws) -> Any:
        batch = Evaluations(*batch)  # a user's own hybrid has only `Points`
        memory = batched_like(state.memory, state.stalled == 0)._replace(begun=state.memory.begun)
        box = Box.around(state.space)
        stages = self._stages(box)
        bits = draws.bits(max(stage.words(box) for stage in stages))
        owners = answered(memory.owners, batch, NOBODY)
        outcomes = [
            _advanced(stage, _view(stage, state, own), batch, owners == index, bits)
            for index, (stage, own) in enumerate(zip(stages, memory.stages, strict=True))
        ]
        memories, reports, proposals = zip(*outcomes, strict=True)

        shares, following, merged = memory.shares, jnp.zeros_like(memory.owners), proposals[0]
        if shares is not None:
            terms = [stage.terms(box) for stage in stages]
            finder = jnp.max(jnp.where(new_best(state, batch), owners, NOBODY))
            shares, fractions = shares.after(state, box, terms, reports, owners, finder)
            wanted = [proposal.wanted for proposal in proposals]
            shares, following = shares.allotted(
                fractions, terms, reports, wanted, self._closing(state)
            )
            for index, proposal in enumerate(proposals[1:], 1):
                merged = select(following == index, proposal, merged)
        memory = memory._replace(
            begun=jnp.ones((), bool),
            candidates=box.magnitudes.to_linear(merged.x, merged.logarithmic),
            owners=following,
            stages=memories,
            shares=shares,
            agreement=memory.agreement.after(reports, state),
        )
        return vary_like(memory, state)

    def _closing(self, state: State) -> Array:
        left = self._generations - 1 - lax.rem(state.generation, self._generations)
        evaluations = left.astype(state.space.dtype) * self.population
        return jnp.where(left < self._generations // _LAST_PART, evaluations, jnp.inf)

    def _absorb(self, state: State, batch: Any) -> State:
        """Under noise the stages search as ever, between the pauses of a race."""
        memory, race = state.memory, state.memory.race
        # A hybrid keeps the luckiest point, and a few earlier points give no more than that.
        if race is None or state.standard_error is None or len(batch.x) < self.population:
            return super()._absorb(state, batch)
        box, total = Box.around(state.space), self._generations
        race = select(memory.begun, race, race.inheriting(state))
        told = super()._absorb(state.replace(best=race.luckiest), batch)
        points = Points.of(batch).take(slice(self.population))
        arrived = answered(jnp.ones(self.population, bool), batch, False)[: self.population]
        race = race.after(told, box.snap(memory.candidates), points, arrived)
        told = race.reported(state, told, points, arrived)

        schedule = told.generation, total, self.population
        following, (stage, view) = phase(*schedule), self._explorer(told)
        centre = _unstretched(stage.centre(view, Box.around(view.space)), view.space)
        if memory.restoration is not None:
            wait = until_comparing(*schedule)[0]
            told = told.replace(memory=self._restoring(state, told.memory, batch, centre, wait))
            centre = told.memory.restoration.x
        paused = race.candidates(following, centre, self.population), NOBODY
        searched = told.memory.candidates, told.memory.owners
        candidates, owners = select(following == SEARCHING, searched, paused)
        race = race._replace(kind=following)
        memory = told.memory._replace(candidates=candidates, owners=owners, race=race)
        return vary_like(told.replace(memory=memory), state)

    def _restoring(
        self, before: State, memory: Memory, batch: Evaluations, centre: Array, wait: Array
    ) -> Memory:
        """Give the first row to the restoration, if a comparison is due within `wait`."""
        box, rows = Box.around(before.space), slice(self.population)
        values, restoration = constraint_table(batch, box), memory.restoration
        assert values is not None and restoration is not None
        regional = np.array([stage.has_region for stage in self._stages(box)] + [False])
        drawn = jnp.asarray(regional)[answered(before.memory.owners, batch, NOBODY)[rows]]
        restoration = restoration.learnt(batch.x[rows], values[rows], drawn, box)
        restoration = restoration.stepped(values[0], centre, wait >= STEPS, box)
        taken = (np.arange(self.population) == 0) & (wait <= STEPS)
        usual: Any = memory.candidates, memory.owners
        restoring: Any = restoration.x[None], NOBODY
        candidates, owners = select(taken, restoring, usual)
        return memory._replace(candidates=candidates, owners=owners, restoration=restoration)

    def _repeats(self, generation: Array) -> Array:
        return phase(generation, self._generations, self.population) != SEARCHING


def _view(stage: Stage, state: State, memory: Any) -> State:
    space = state.space.stretched_around(state.best.x) if stage.samples else state.space
    best = state.best._replace(x=_stretched(state.best.x, space))
    return state.replace(space=space, best=best, memory=memory)


def _stretched(x: Array, space: Space) -> Array:
    return jnp.vectorize(space._stretch.encode, signature="(n)->(n)")(x) if space.stretched else x


def _unstretched(x: Array, space: Space) -> Array:
    return jnp.vectorize(space._stretch.decode, signature="(n)->(n)")(x) if space.stretched else x


@jax.jit  # so that it is traced and batched once for all problems of one shape
def _advanced(
    stage: Stage, view: State, batch: Evaluations, own: Array, bits: Array
) -> tuple[Any, Report, Proposal]:
    box, batch = Box.around(view.space), batch._replace(x=_stretched(batch.x, view.space))
    memory, report = stage.learn(view, box, batch, own, bits)
    proposal = stage.proposal(view.replace(memory=memory), box)
    return memory, report, proposal._replace(x=_unstretched(proposal.x, box))


@pytree
class _AnyBudget(AdaptivePSS):
    """Its number of generations is a leaf, so another budget needs no new program."""

    _generations: Any = None
