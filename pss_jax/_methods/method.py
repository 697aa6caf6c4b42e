"""What every method shares: `init`, `ask` and `tell` around three hooks."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.checks import is_traced, whole
from .._backend.hardware import require_bytes
from .._backend.random import Draws, stream_key
from .._problem.evaluations import Evaluations
from .._problem.points import Points, select
from .._problem.problem import Problem
from .._problem.space import Space, check_start
from . import moving, told
from .behaviour import behaviour_of
from .matching import in_order_asked
from .state import Findings, State, central

_MOST_EVALUATIONS = 2**31 - 1  # counts are 32-bit, which every platform has


class Method(abc.ABC):
    """A search strategy: a pytree whose sizes are static and whose numbers are leaves.

    A run has `iterations + 1` generations of `population` candidates. A subclass supplies
    `start`, `propose` and `update`, which minimise over a flat, continuous box. Pytrees, grids,
    logarithms, maximising, NaN and warm starts are dealt with here.
    """

    population: int
    iterations: int
    _takes_infinite_bounds = False
    # If so, `update` gets `Evaluations`: in the order asked, and then any that were not asked for.
    _reads_evaluations = False

    @abc.abstractmethod
    def start(self, space: Space) -> Any:
        """Return the method's memory before generation 0."""

    @abc.abstractmethod
    def propose(self, state: State, draws: Draws) -> Array:
        """Return the candidates, (population, n). Rows that leave the box are clipped later."""

    @abc.abstractmethod
    def update(self, state: State, batch: Points, draws: Draws) -> Any:
        """Return the memory after `batch`, which `state.best` and `state.stalled` include.

        `batch.x` is (population, n), and its values and violations are (population,).
        """

    def region(self, state: State) -> tuple[Array, Array]:
        """Return the prominent region's two corners, each (n,); by default the whole box's."""
        return state.space.lower, state.space.upper

    def converged(self, state: State, tol: Any) -> Array:
        """Say whether restarts keep ending within `tol` of the best value, if there are any."""
        return jnp.zeros((), bool)

    @property
    def evaluations(self) -> int:
        """How many evaluations a whole run takes."""
        return self.population * (self.iterations + 1)

    def with_budget(self, max_evals: int) -> Self:
        """Return this method with as many whole generations as `max_evals` allows."""
        max_evals = whole("max_evals", max_evals, 1)
        population = min(self.population, max_evals)
        sizes = {"population": population, "iterations": max_evals // population - 1}
        return dataclasses.replace(self, **sizes)  # type: ignore[type-var]

    @property
    def _behaviour(self) -> Any:
        return behaviour_of(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a copy what flattening has noted."""
        return {name: value for name, value in vars(self).items() if name != "_behaviour"}

    def _preferring(self, population: int) -> Self:
        """Fix a population that would otherwise follow the budget, as a hybrid needs."""
        return self

    def _for_any_budget(self, space: Space) -> "Method":
        """Give a method that steps like this one, and that another budget does not compile anew."""
        return self

    def _rows_with_slopes(self, space: Space) -> int:
        """Say for how many rows, the last of each batch, it reads a problem's gradient."""
        return self.population if self._reads_evaluations else 0

    def _findings(self, state: State) -> Findings:
        return Findings(jnp.zeros((), bool))

    def _repeats(self, generation: Array) -> Array:
        """Say whether a generation evaluates points several times, to average their noise."""
        return jnp.zeros_like(generation, bool)

    def _under_noise(self, state: State) -> State:
        """Go on with a search whose objective has turned out to be noisy."""
        return state

    def __post_init__(self) -> None:
        vars(self).update(
            population=whole("population", self.population, 1),
            iterations=whole("iterations", self.iterations, 0),
        )
        if self.evaluations > _MOST_EVALUATIONS:
            raise ValueError(
                f"a run is limited to {_MOST_EVALUATIONS:,} evaluations, got {self.evaluations:,}"
            )

    def init(self, key: Array, problem: Problem, x0: Any = None) -> State:
        """Begin a search.

        Args:
            key: a JAX key.
            problem: what to optimise. Its constraints are traced, to count them.
            x0: one point, or several along a leading axis, to try first. Or the `State` of a
                search on a problem that has since changed. The new one keeps the shape and the
                step that it has learnt, and first evaluates its best point anew.
        """
        if getattr(problem, "unbounded", False) and not self._takes_infinite_bounds:
            raise ValueError(
                f"{type(self).__name__} needs finite bounds; for infinite ones, give an x0 and"
                " use AdaptivePSS()"
            )
        begin = self._carried_over if isinstance(x0, State) else self._fresh
        state = begin(key, problem, x0)
        # With buffers of its own, it can be donated.
        return state if is_traced(state) else jax.device_put(state, may_alias=False)

    def _fresh(self, key: Array, problem: Problem, x0: Any) -> State:
        space, zero = Space.of(problem, x0), jnp.zeros((), jnp.int32)
        candidates = 2 * self.population * (space.size + 2) * space.dtype.itemsize
        require_bytes({"use a smaller population or batch, or fewer variables": candidates})
        state = State(stream_key(key), zero, space, central(space), zero, zero, self.start(space))
        state = state.replace(best_constraints=_unknown_constraints(space))
        if x0 is not None:
            start = space.ravel(check_start(problem, x0), "x0")
            if len(start) > self.evaluations:
                raise ValueError(
                    f"x0 holds {len(start)} points, but the run has {self.evaluations} evaluations"
                )
            state = state.replace(start=jax.vmap(space.allowed)(start))
        return state.replace(exact=space.decode(space.middle)) if space.is_rescaled else state

    def _carried_over(self, key: Array, problem: Problem, old: State) -> State:
        """The new state has the old one's structure if it can, so that a `scan` can carry it."""
        x, space = moving.last_point(old, problem), old.space
        is_own = moving.is_alike(old.memory, jax.eval_shape(self.start, space))
        has_start = old.start is not None or problem.unbounded or not is_own
        state = self._fresh(key, problem, x if has_start else None)
        if state.space.residuals == 0:
            state = self._resized(state, residuals=space.residuals or 0)
        if state.space.constrained and space.counts and not state.space.counts:
            state = self._resized(state, counts=space.counts)
            if state.space.relative and space.relative:
                state = state.replace(
                    space=dataclasses.replace(state.space, tolerance=space.tolerance)
                )
        state = moving.stale(state, old._flat_x.astype(state.space.dtype))
        return state.replace(memory=self._carried(state, old.memory))

    def _carried(self, state: State, old: Any) -> Any:
        """Give the memory of a fresh `state` that takes over from a search with the `old` one."""
        if not moving.is_alike(old, state.memory):
            raise ValueError(f"x0 is not a state of this {type(self).__name__}; give its x instead")
        return moving.forgetting(old, state.space, True, inside_too=True)

    def _moved(self, state: State) -> Any:
        """Give the memory, in line with a space whose bounds may have moved."""
        return state.memory

    def ask(self, state: State) -> Any:
        """Return the next candidates, shaped (population, *the bounds' shape).

        Args:
            state: from `init` or `tell`. The same state always gives the same candidates.
        """
        return state.space.unravel(self._asked(state))

    def tell(
        self,
        state: State,
        candidates: Any,
        values: Any,
        violations: Any = None,
        *,
        inequalities: Any = None,
        equalities: Any = None,
        slopes: Any = None,
    ) -> State:
        """Finish a generation.

        A constrained problem needs `inequalities` and `equalities`, whichever it has, or else
        `violations`, from which `AdaptivePSS` learns far less.

        Args:
            state: the one that `ask` was given.
            candidates: the k points that were evaluated, in any order. They may be rounded, fewer
                or more than were asked for, or from an earlier generation.
            values: the objective's value at each candidate, (k,); NaN where it failed.
                With `least_squares`, its residuals, (k, r).
            violations: each candidate's `problem.violation`, (k,).
            inequalities: (k, m), values that are ≤ 0 where feasible.
            equalities: (k, p), values that are 0 where feasible.
            slopes: with `gradient=True`, the derivatives by the n flat variables: (k, n), or with a
                row for the value or each residual and then for each constraint, (k, rows, n).
        """
        space = state.space
        batch = told.checked(space, candidates, values, violations, inequalities, equalities)
        batch = told.with_slopes(batch, slopes, space)
        if space.counts is None and batch.equalities is not None:
            state = state.with_tolerances(batch.equalities, crowded=state._starts > 1)
        if self._reads_evaluations:
            view = space.stretched_around(state.best.x)
            return self._tell(state, in_order_asked(batch, self._asked(state), view))
        return self._tell(state, told.padded(batch, self.population))

    # `ask` and `tell` for the drivers, whose points are flat and in order.

    def _asked(self, state: State) -> Array:
        """Give the candidates in a user's own loop, where the problem may have changed."""
        x = self._candidates(state)
        return x.at[0].set(jnp.where(state.best_evaluation == moving.STALE, state._flat_x, x[0]))

    def _candidates(self, state: State) -> Array:
        x = jax.vmap(state.space.decode)(self._sample(state))
        if state.start is None:
            return x
        evaluation = state.generation * self.population + lax.iota(jnp.int32, self.population)
        return select(evaluation < len(state.start), state.start.at[evaluation].get(mode="clip"), x)

    def _tell(self, state: State, batch: Evaluations) -> State:
        state, first = self._sized(state, batch), state.generation * self.population
        if state._starts > 1:  # the first row is for anyone to take
            own = first + lax.iota(jnp.int32, len(batch.x)) >= state._starts
            batch = batch._replace(asked=own if batch.asked is None else own & batch.asked)
        after = self._absorb(state, told.for_search(batch, state.space))
        row = after.best_evaluation - first

        def at_best(rows: Array | None, old: Array | None) -> Array | None:
            new = jnp.nan if rows is None else rows[row]
            return None if old is None else jnp.where(row >= 0, new, old)

        itemised = batch.inequalities is not None
        constraints = told.constraint_table(batch, state.space) if itemised else None
        return after.replace(
            best_evaluation=jnp.minimum(after.best_evaluation, first + self.population - 1),
            exact=at_best(batch.x, state.exact),
            best_constraints=at_best(constraints, state.best_constraints),
        )

    def _recall(self, state: State, earlier: Evaluations) -> State:
        """Take in evaluations from before the run, as a generation -1 that costs nothing."""
        before = state.replace(
            generation=jnp.full_like(state.generation, -1),
            best_evaluation=jnp.full_like(state.generation, -1 - self.population),
            start=None,
        )
        after = self._tell(before, earlier._replace(asked=jnp.zeros(len(earlier.x), bool)))
        found = after.best_evaluation > before.best_evaluation
        return after.replace(
            generation=state.generation,
            best_evaluation=jnp.where(found, -1, state.best_evaluation),
            stalled=state.stalled,
            start=state.start,
        )

    def _sized(self, state: State, batch: Evaluations) -> State:
        return self._resized(state, **told.sizes(batch, state.space))

    def _resized(self, state: State, **sizes: Any) -> State:
        """Make room for constraints or residuals that `init` could not count."""
        if not sizes:
            return state
        space = dataclasses.replace(state.space, **sizes)

        def resized(old: Array, new: Array) -> Array:
            return old if jnp.shape(old) == jnp.shape(new) else new

        memory = jax.tree.map(resized, state.memory, self.start(space))
        known = _unknown_constraints(space) if "counts" in sizes else state.best_constraints
        return state.replace(space=space, memory=memory, best_constraints=known)

    # Their parts that work in search coordinates, which hybrids also call.

    def _sample(self, state: State) -> Array:
        x = self.propose(state, Draws(state.key, state.generation, state.space.dtype))
        if (found := getattr(x, "shape", x)) != (shape := (self.population, state.space.size)):
            raise ValueError(
                f"{type(self).__name__}.propose must give a row for each of its population and a"
                f" column for each variable, so shape {shape}, got {found}"
            )
        return x

    def _absorb(self, state: State, batch: Any) -> State:
        points = Points.of(batch)
        row = points.leader()
        leader = points.take(row)
        improved = leader.beats(state.best)
        state = state.replace(
            best=select(improved, leader, state.best),
            best_evaluation=jnp.where(
                improved, state.generation * self.population + row, state.best_evaluation
            ),
            stalled=jnp.where(improved, 0, state.stalled + 1),
        )
        return state.replace(generation=state.generation + 1, memory=self._learn(state, batch))

    def _learn(self, state: State, batch: Any) -> Any:
        if len(batch.x) < self.population:  # a few earlier ones, which give only a best point
            return state.memory
        if not self._reads_evaluations:
            batch = Points.of(batch)
            if len(batch.x) > self.population:
                batch = batch.take(batch.order()[: self.population])
        draws = Draws(state.key, state.generation, state.space.dtype, first=2**31)
        return self.update(state, batch, draws)


def _unknown_constraints(space: Space) -> Array | None:
    """Nothing is known to be met. NaN would raise a false alarm under `jax_debug_nans`."""
    return None if space.counts is None else jnp.full(sum(space.counts), jnp.inf, float)
