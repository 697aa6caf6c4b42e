"""AdaptivePSS: the paper's future work."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.checks import whole
from ..._backend.pytree import pytree, static
from ..._backend.random import Draws
from ..._backend.transforms import batched_like, vary_like, when
from ..._problem.points import Points, select
from ..._problem.space import Space
from ..method import Method, State, unevaluated
from .context import Generation, Proposal
from .evolution import Evolution
from .magnitudes import Incumbent, Magnitudes
from .multistart import Multistart
from .schedule import Schedule
from .scouts import Scouts
from .separability import is_separable, with_mixtures
from .surrogate import Surrogate
from .tuning import Tuning

_MOST_FOR_DESCENTS = 100  # variables
_MOST_FOR_SURROGATE = 12  # variables; beyond, a quadratic has too many coefficients
_SHORT_BUDGET = 100  # evaluations for each variable
_SCAN_BUDGET = 200  # likewise; with less, separability is not tested
_AGREEING = 6  # restarts that must end at the best value before a run has converged


class Memory(NamedTuple):
    begun: Array  # not until the box has been filled
    previous: Points  # the best point before the batch that is out
    magnitudes: Magnitudes
    schedule: Schedule
    local: Multistart | Surrogate | None
    evolution: Evolution
    scouts: Scouts
    separable: Array | None  # not tested with constraints, which tie the variables together
    optima: Array  # the least values at which restarts have ended


@pytree
class AdaptivePSS(Method):
    """The default method: local searches and an evolution strategy, which take turns.

    Generation 0 fills the box. A local stage then descends from the best point and from others,
    following the constraints. A global stage adapts a prominent region, and restarts it. Each gets
    more of the budget while it finds more. Scouts redraw one variable of the best point, and on a
    separable function they scan every variable before the global stage begins.

    Args:
        max_evals: the budget. Any part of it that does not fill a generation is left unspent.
        batch: candidates in a generation, at least 5. By default it grows with the budget to
            about 30. Set it to keep more workers than that busy.

    >>> method = AdaptivePSS(max_evals=30_000)
    >>> method.population, method.iterations
    (30, 999)
    """

    max_evals: int = static(default=30_000)
    batch: int | None = static(default=None)
    _tuning = Tuning()

    def __post_init__(self) -> None:
        vars(self).update(
            max_evals=whole("max_evals", self.max_evals, 1),
            batch=None if self.batch is None else whole("batch", self.batch, 5),
        )
        super().__post_init__()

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
        return self if self.batch else dataclasses.replace(self, batch=max(population, 5))

    def start(self, space: Space) -> Any:
        tuning, local = self._tuning, self._local_stage(space)
        credit = 0 if local is None else local.first_turn(self.population, space, tuning)
        return Memory(
            begun=jnp.zeros((), bool),
            previous=unevaluated(space),
            magnitudes=Magnitudes.of(space, tuning),
            schedule=Schedule.opening(jnp.asarray(credit, space.dtype)),
            local=local,
            evolution=Evolution.blank(self.population, space),
            scouts=Scouts(jnp.zeros((), jnp.uint32), jnp.zeros((), space.dtype)),
            separable=None if space.constrained else jnp.zeros((), bool),
            optima=jnp.full(_AGREEING, jnp.inf, float),
        )

    def _local_stage(self, space: Space) -> Multistart | Surrogate | None:
        short = self.max_evals <= _SHORT_BUDGET * space.size
        if short and space.size <= _MOST_FOR_SURROGATE and not space.constrained:
            return Surrogate.blank(self.population, space)
        return (
            Multistart.blank(self.population, space) if space.size <= _MOST_FOR_DESCENTS else None
        )

    def region(self, state: State) -> tuple[Array, Array]:
        """Give the box that reaches two standard deviations from the global stage's centre."""
        space, memory = state.space, state.memory
        search = memory.evolution.search
        reach = 2 * search.region.deviations(space)
        corners = jnp.stack([search.region.centre - reach, search.region.centre + reach])
        low, high = memory.magnitudes.to_linear(corners, search.logarithmic, space)
        return jnp.maximum(low, space.lower), jnp.minimum(high, space.upper)

    def converged(self, state: State, tol: Any) -> Array:
        """Say whether six restarts have ended within `tol` of the best value.

        The tolerance is relative to that value's size, or absolute where this is less than 1.
        """
        best, memory = state.best.feasible_value, state.memory
        agree = jnp.max(memory.optima) - best <= tol * jnp.maximum(abs(best), 1)
        return agree & jnp.isfinite(best) & (memory.evolution.searches > 1)

    def propose(self, state: State, draws: Draws) -> Array:
        memory, space, population = state.memory, state.space, self.population
        proposal = self._proposal(state)
        scouts, scouts_view = memory.scouts.points(state, population)
        x = vary_like(select(proposal.used, proposal.x, scouts), state)
        logarithmic = select(proposal.used, proposal.logarithmic, scouts_view)

        def fill_the_box() -> Array:
            return vary_like(space.place(draws.uniform(*x.shape)), x)

        x = lax.cond(memory.begun, lambda: x, fill_the_box)
        every_third = (lax.iota(jnp.int32, population) % 3 == 2)[:, None]
        logarithmic = jnp.where(memory.begun, logarithmic, every_third)
        x = memory.magnitudes.to_linear(x, logarithmic, space)
        return lax.cond(memory.begun, lambda x: x, with_mixtures, x) if self._may_scan(space) else x

    def _may_scan(self, space: Space) -> bool:
        return not space.constrained and self.evaluations >= _SCAN_BUDGET * space.size

    def _proposal(self, state: State) -> Proposal:
        """Give the candidates of the stage whose turn it is."""
        memory, space, population = state.memory, state.space, self.population
        proposal = memory.evolution.propose(memory.scouts.rows(population, space, self._tuning))
        if memory.local is None:
            return proposal
        return select(memory.schedule.local, memory.local.propose(population, space), proposal)

    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        space, tuning = state.space, self._tuning
        shared = {"begun": state.memory.begun, "magnitudes": state.memory.magnitudes}
        memory = batched_like(state.memory, state.stalled == 0)._replace(**shared)
        told = self._generation(state.replace(memory=memory), batch, draws)
        if memory.local is None:
            learnt = self._global_turn(memory, told)
        else:
            learnt = when(memory.schedule.local, lambda m: self._local_turn(m, told), memory)
            learnt = when(~memory.schedule.local, lambda m: self._global_turn(m, told), learnt)

        # A scout has luck if it leaps to another basin after the last one was well searched.
        distant = jnp.any(
            abs(state.best.x - told.previous.x) > 5 * tuning.settled_size * space.width
        )
        leapt = told.scouted & distant & (memory.evolution.resolution < 2 * tuning.settled_size)
        scouts = memory.scouts.after(~told.used, leapt, space.size)
        learnt = learnt._replace(begun=jnp.ones((), bool), previous=state.best, scouts=scouts)
        if self._may_scan(space):
            tested = is_separable(batch.value, space.size) & (tuning.scan_draws > 0)
            learnt = learnt._replace(separable=select(memory.begun, memory.separable, tested))
        return vary_like(learnt, state)

    def _generation(self, state: State, batch: Points, draws: Draws) -> Generation:
        memory, space, best = state.memory, state.space, state.best
        used = self._proposal(state).used & memory.begun
        # A gain in the last digits is no reason to change course.
        margin = jnp.finfo(best.value.dtype).eps ** 0.6 * abs(best.value)
        gained = best._replace(value=best.value + jnp.nan_to_num(margin, posinf=0)).beats(
            memory.previous
        )
        row = state.best_evaluation - state.generation * self.population
        by_stage = jnp.any(used & (lax.iota(jnp.int32, self.population) == row))
        return Generation(
            number=state.generation,
            batch=batch,
            constraints=state.batch_constraints,
            used=used,
            best=Incumbent.of(best, memory.magnitudes, space),
            previous=memory.previous,
            row=row,
            gained=gained,
            scouted=gained & ~by_stage,
            bits=draws.bits((self.population + 3) * (space.size + 3)),
            space=space,
            magnitudes=memory.magnitudes,
            tuning=self._tuning,
        )

    def _local_turn(self, memory: Memory, told: Generation) -> Memory:
        assert memory.local is not None
        schedule = memory.schedule
        local, report = memory.local.learn(
            told, schedule.unpolished, schedule.resuming, ~memory.begun
        )
        return memory._replace(
            local=local,
            schedule=schedule.after_local(told, report, local.period, memory.separable),
            evolution=memory.evolution.displaced(told.gained, told.tuning),
            optima=_with_optimum(memory.optima, report.optimum),
        )

    def _global_turn(self, memory: Memory, told: Generation) -> Memory:
        evolution, optimum = self._evolved(memory, told)
        restarted = evolution.searches > jnp.maximum(memory.evolution.searches, 1)
        period = 1 if memory.local is None else memory.local.period
        return memory._replace(
            schedule=memory.schedule.after_global(told, restarted, period, self.iterations),
            evolution=evolution.displaced(told.scouted, told.tuning),
            optima=_with_optimum(memory.optima, optimum),
        )

    def _evolved(self, memory: Memory, told: Generation) -> tuple[Evolution, Array]:
        """Let the global stage learn. On a separable function, it first waits for a scan.

        Until it begins, it leaves every row to the scouts. They find each variable's best basin,
        and what remains is polishing.
        """
        closing = told.number >= self._closing_generation(told.space)
        if memory.separable is None:
            return memory.evolution.learn(told, closing, self.evaluations)
        closing |= memory.separable
        evolution, optimum = memory.evolution.learn(told, closing, self.evaluations)
        unfinished = memory.scouts.scan_is_unfinished(told, self.evaluations)
        waiting = memory.separable & unfinished & (memory.evolution.searches == 0)
        return select(waiting, memory.evolution, evolution), jnp.where(waiting, jnp.inf, optimum)

    def _closing_generation(self, space: Space) -> Array:
        """Find when restarts end. Polishing takes some hundreds of evaluations per variable."""
        share, n = self._tuning.closing_share * self.evaluations, space.size
        kept = jnp.clip(share, 200.0 * n, 1000.0 * (n + 2)) / self.population
        return self.iterations - kept.astype(jnp.int32)


def _with_optimum(optima: Array, optimum: Array) -> Array:
    """Put a value in the place of the worst, if it is better."""
    worst = lax.iota(jnp.int32, len(optima)) == lax.argmax(optima, 0, jnp.int32)
    return jnp.where(worst, jnp.fmin(optima, optimum.astype(optima.dtype)), optima)
