"""What every method shares: the state, and `init`, `ask` and `tell` around three hooks."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.checks import whole
from .._backend.hardware import require_bytes
from .._backend.pytree import pytree, static
from .._backend.random import Draws, stream_key
from .._problem.constraints import Counts
from .._problem.points import Points, select
from .._problem.problem import Problem
from .._problem.space import Space, check_start

_MOST_EVALUATIONS = 2**31 - 1  # counts are 32-bit, which every platform has


@pytree
class State:
    """A search between two generations.

    `x`, `fun`, `violation`, `inequalities` and `equalities` describe its best point. The last two
    are None if the problem has none, and NaN if `tell` was given only that point's violation.
    `standard_error` is as in a `Result`.
    """

    key: Array  # (2,), of the run's random stream
    generation: Array  # how many generations have been told
    space: Space
    best: Points  # its x is (n,)
    best_evaluation: Array  # which evaluation found it, counted from 0
    stalled: Array  # generations since it last improved
    memory: Any  # the method's own
    start: Array | None = None  # (rows, n) of x0, which replace the first candidates
    exact: Array | None = None  # (n,): the best as evaluated, where a logarithm would round it
    best_constraints: Array | None = None  # (m + p,): the inequalities and then the equalities
    batch_constraints: Array | None = None  # (population, m + p), during `update`
    standard_error: Array | None = None  # of `fun`, where that is a mean of noisy values
    as_asked: bool = static(default=False)  # during `tell`: the batch is just what `ask` gave
    batch_residuals: Array | None = None  # (population, r), during `update`

    @property
    def x(self) -> Any:
        return self.space.unravel(self.best.x if self.exact is None else self.exact)

    @property
    def fun(self) -> Array:
        return -self.best.value if self.space.maximize else self.best.value

    @property
    def violation(self) -> Array:
        violation = self.best.violation
        return jnp.zeros_like(self.best.value) if violation is None else violation

    @property
    def inequalities(self) -> Array | None:
        counts, values = self.space.counts, self.best_constraints
        if counts is None or values is None or not counts.inequalities:
            return None
        return values[..., : counts.inequalities]

    @property
    def equalities(self) -> Array | None:
        counts, values = self.space.counts, self.best_constraints
        if counts is None or values is None or not counts.equalities:
            return None
        return values[..., counts.inequalities :]

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    def _with_rows(self, rows: Any) -> "State":
        """Keep what the state says of these rows of the batch."""
        tables = self.batch_constraints, self.batch_residuals
        constraints, residuals = jax.tree.map(lambda table: table[rows], tables)
        return self.replace(batch_constraints=constraints, batch_residuals=residuals)


class Method(abc.ABC):
    """A search strategy: a pytree whose sizes are static and whose numbers are leaves.

    A run has `iterations + 1` generations of `population` candidates. A subclass supplies
    `start`, `propose` and `update`, which minimise over a flat, continuous box. Pytrees, grids,
    logarithms, maximising, NaN and warm starts are dealt with here.
    """

    population: int
    iterations: int
    _takes_infinite_bounds = False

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

    def _preferring(self, population: int) -> Self:
        """Fix a population that would otherwise follow the budget, as a hybrid needs."""
        return self

    def _for_any_budget(self, variables: int, structured: bool) -> "Method":
        """Give a method that steps like this one, and that another budget does not compile anew.

        A problem is `structured` if it has constraints, residuals or categories.
        """
        return self

    def _repeats(self, generation: Array) -> Array:
        """Say whether a generation evaluates points several times, to average their noise."""
        return jnp.zeros_like(generation, bool)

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
            x0: one point, or several along a leading axis, to try first.
        """
        if getattr(problem, "unbounded", False) and not self._takes_infinite_bounds:
            raise ValueError(
                f"{type(self).__name__} needs finite bounds; for infinite ones, give an x0 and"
                " use AdaptivePSS()"
            )
        space, zero = Space.of(problem, x0), jnp.zeros((), jnp.int32)
        candidates = 2 * self.population * (space.size + 2) * space.dtype.itemsize
        require_bytes({"use a smaller population or batch, or fewer variables": candidates})
        state = State(
            stream_key(key), zero, space, unevaluated(space), zero, zero, self.start(space)
        )
        state = state.replace(best_constraints=_unknown_constraints(space))
        if x0 is not None:
            start = space.ravel(check_start(problem, x0), "x0")
            if len(start) > self.evaluations:
                raise ValueError(
                    f"x0 holds {len(start)} points, but the run has {self.evaluations} evaluations"
                )
            state = state.replace(start=jax.vmap(space.allowed)(start))
        return state.replace(exact=space.least) if space.is_rescaled else state

    def ask(self, state: State) -> Any:
        """Return the next candidates, shaped (population, *the bounds' shape).

        Args:
            state: from `init` or `tell`. The same state always gives the same candidates.
        """
        x = jax.vmap(state.space.decode)(self._sample(state))
        if state.start is not None:
            evaluation = state.generation * self.population + lax.iota(jnp.int32, self.population)
            given = state.start.at[evaluation].get(mode="clip")
            x = select(evaluation < len(state.start), given, x)
        return state.space.unravel(x)

    def tell(
        self,
        state: State,
        candidates: Any,
        values: Any,
        violations: Any = None,
        *,
        inequalities: Any = None,
        equalities: Any = None,
    ) -> State:
        """Finish a generation.

        A constrained problem needs `inequalities` and `equalities`, whichever it has, or else
        `violations`, from which `AdaptivePSS` learns far less.

        Args:
            state: the one that `ask` was given.
            candidates: what `ask` returned, in any order. Other points may take some rows.
            values: the objective's value at each candidate, (population,); NaN where it failed.
                With `least_squares`, its residuals, (population, r).
            violations: each candidate's `problem.violation`, (population,).
            inequalities: (population, m), values that are ≤ 0 where feasible.
            equalities: (population, p), values that are 0 where feasible.
        """
        x = state.space.ravel(candidates, "candidates")
        if len(x) != self.population:
            raise ValueError(f"expected {self.population} candidates, got {len(x)}")
        itemised = inequalities is not None or equalities is not None
        if state.space.constrained != (itemised or violations is not None):
            raise ValueError(
                "give violations, or inequalities and equalities, if the problem has constraints,"
                " and only then"
            )
        if state.space.residuals is not None:
            state = self._with_residuals(state, jnp.asarray(values, float))
            values = jnp.sum(jnp.asarray(values, float) ** 2, axis=1)
        value = self._column("values", values)
        failed = jnp.isnan(value)
        value = jnp.where(failed, jnp.inf, -value if state.space.maximize else value)
        constraints = None
        if itemised:
            state, constraints = self._itemised(state, inequalities, equalities)
        if (limits := state.space.limits) is not None:
            if violations is None and constraints is not None:
                violations = jnp.sum(limits.excess(constraints), axis=1)
            violations = self._column("violations", violations)
            violations = jnp.where(failed | jnp.isnan(violations), jnp.inf, violations)
            violations = jnp.maximum(violations, 0)
            shown = limits.stand_in(violations) if constraints is None else constraints
            state = state.replace(batch_constraints=shown)
        told = self._absorb(state, Points(jax.vmap(state.space.encode)(x), value, violations))

        row = told.best_evaluation - state.generation * self.population

        def at_best(rows: Array | None, old: Array | None) -> Array | None:
            new = jnp.nan if rows is None else rows[row]
            return None if old is None else jnp.where(row >= 0, new, old)

        return told.replace(
            exact=at_best(x, state.exact),
            best_constraints=at_best(constraints, state.best_constraints),
            batch_constraints=None,
            batch_residuals=None,
            as_asked=False,
        )

    def _itemised(self, state: State, inequalities: Any, equalities: Any) -> tuple[State, Array]:
        tables = self._table("inequalities", inequalities), self._table("equalities", equalities)
        counts, expected = Counts(*(table.shape[1] for table in tables)), state.space.counts
        if expected is None:
            state = self._counting(state, counts)
        elif counts != expected:
            raise ValueError(
                f"the problem has {expected.inequalities} inequalities and {expected.equalities}"
                f" equalities, got {counts.inequalities} and {counts.equalities}"
            )
        return state, jnp.concatenate(tables, axis=1)

    def _with_residuals(self, state: State, table: Array) -> State:
        count = state.space.residuals
        if table.ndim != 2 or table.shape != (self.population, count or table.shape[1]):
            shape = f"({self.population}, {count or 'r'})"
            raise ValueError(f"values must be the residuals, of shape {shape}, got {table.shape}")
        state = state if count else self._resized(state, residuals=table.shape[1])
        return state.replace(batch_residuals=table)

    # The parts of `ask` and `tell` that work in search coordinates, which hybrids also call.

    def _sample(self, state: State) -> Array:
        return self.propose(state, Draws(state.key, state.generation, state.space.dtype))

    def _absorb(self, state: State, batch: Points) -> State:
        row = batch.leader()
        leader = batch.take(row)
        improved = leader.beats(state.best)
        state = state.replace(
            best=select(improved, leader, state.best),
            best_evaluation=jnp.where(
                improved, state.generation * self.population + row, state.best_evaluation
            ),
            stalled=jnp.where(improved, 0, state.stalled + 1),
        )
        return state.replace(generation=state.generation + 1, memory=self._learn(state, batch))

    def _learn(self, state: State, batch: Points) -> Any:
        draws = Draws(state.key, state.generation, state.space.dtype, first=2**31)
        return self.update(state, batch, draws)

    def _counting(self, state: State, counts: Counts) -> State:
        """Make room for constraints that `init` could not count."""
        state = self._resized(state, counts=counts)
        return state.replace(best_constraints=_unknown_constraints(state.space))

    def _resized(self, state: State, **sizes: Any) -> State:
        space = dataclasses.replace(state.space, **sizes)

        def resized(old: Array, new: Array) -> Array:
            return old if jnp.shape(old) == jnp.shape(new) else new

        memory = jax.tree.map(resized, state.memory, self.start(space))
        return state.replace(space=space, memory=memory)

    def _table(self, name: str, values: Any) -> Array:
        table = jnp.zeros((self.population, 0)) if values is None else jnp.asarray(values)
        if table.dtype == bool:
            raise TypeError(f"{name} must be numbers, not booleans")
        if table.ndim not in (1, 2) or len(table) != self.population:
            raise ValueError(f"{name} must have shape ({self.population}, m), got {table.shape}")
        return (table[:, None] if table.ndim == 1 else table).astype(float)

    def _column(self, name: str, values: Any) -> Array:
        column = jnp.asarray(values, float)
        if column.shape != (self.population,):
            raise ValueError(f"{name} must have shape {(self.population,)}, got {column.shape}")
        return column


def _unknown_constraints(space: Space) -> Array | None:
    return None if space.counts is None else jnp.full(sum(space.counts), jnp.nan, float)


def unevaluated(space: Space, *rows: int) -> Points:
    """Make placeholders inside the box that any successful evaluation beats.

    Args:
        space: the state's.
        *rows: the leading shape; none for one point.
    """
    worst = jnp.full(rows, jnp.inf, float)
    corner = jnp.broadcast_to(space.encode(space.least), (*rows, space.size))
    return Points(corner, worst, worst if space.constrained else None)
