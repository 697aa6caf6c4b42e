"""The two ways in which `minimize` advances a search: on the host, or compiled."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.compile import call
from .._drivers.evaluate import advance, scalar_objective
from .._methods.method import Method, State
from .._problem.problem import Problem
from . import purity
from .frozen import freeze
from .task import Table, Task
from .workers import Map

_LONGEST_STRETCH = 4096  # generations in one compiled call
_STRETCH_SECONDS = 0.1  # how long the clock, the progress bar and Ctrl-C wait for such a call
# One run of a method takes less time than compiling it.
_call = functools.partial(call, tuning="compile time")


class Stretch(NamedTuple):
    """What some generations came to."""

    state: State
    history: list[float]
    reason: int  # the stop rule that holds, or 0
    skipped: int = 0  # candidates that the deadline left unevaluated


def begin(key: Array, box: Problem, method: Method, x0: Any) -> State:
    return _call(_init, method, key, box, x0)


def _init(method: Method, key: Array, box: Problem, x0: Any) -> State:
    return method.init(key, box, x0)


class Host:
    """Calls the user's functions for every candidate, between a compiled `ask` and `tell`.

    With `watch`, it also finds out from its first evaluation whether they may be compiled.
    """

    def __init__(self, task: Task, method: Method, stop: Any, workers: Map | None, watch: bool):
        self._task, self._method, self._stop, self._workers = task, method, stop, workers
        self._watch = watch
        self._candidates: Array | None = None
        self.found_jax = False

    def advance(self, state: State, deadline: float) -> Stretch:
        if self._candidates is None:
            self._candidates = _call(_ask, self._method, state)
        rows = np.asarray(self._candidates)
        table = self._evaluate(rows, state, deadline)
        skipped = len(rows) - len(table)
        told = np.array(table + [(np.nan, np.nan)] * skipped)
        state, self._candidates, summary = _call(
            _tell_and_ask, self._method, state, self._candidates, told, self._stop
        )
        best, reason = np.asarray(summary).tolist()
        return Stretch(state, [best], int(reason), skipped)

    def _evaluate(self, rows: np.ndarray, state: State, deadline: float) -> Table:
        if self._workers is not None:
            jobs = list(enumerate(rows[:, None], int(state.generation) * len(rows)))
            return [row for (row,) in self._workers(self._task.on_worker, jobs)]
        table = []
        for group in [rows] if self._task.vectorized else rows[:, None]:
            table += self._watched(group) if self._watch else self._task.on_host(group)
            if time.monotonic() > deadline:
                break
        return table

    def _watched(self, rows: np.ndarray) -> Table:
        task, self._watch = self._task, False
        roots = task.function, task.args, *((c.function, c.args) for c in task.constraints)
        before = purity.snapshot(*roots)
        try:
            output = task.output(rows)
        except AttributeError as error:
            if error.name != "at":
                raise
            # `x.at[...]` is JAX's alone, so the function cannot take NumPy arrays.
            self.found_jax = True
            self._task = task.with_jax_input()
            return self._task.on_host(rows)
        table = task.finish(rows, output)
        self.found_jax = (
            isinstance(output, jax.Array)
            and purity.snapshot(*roots) == before
            and purity.traces_purely(
                lambda x: (task.traced_objective(x), task.traced_violation(x)), rows[0], *roots
            )
        )
        return table


def _ask(method: Method, state: State) -> Array:
    return method.ask(state)


def _tell_and_ask(
    method: Method, state: State, candidates: Array, table: Array, stop: Any
) -> tuple[State, Array, Array]:
    violations = table[:, 1] if state.space.constrained else None
    state = method.tell(state, candidates, table[:, 0], violations)
    return (
        state,
        method.ask(state),
        jnp.stack([state.fun, stop.reason(state, method).astype(float)]),
    )


class Compiled:
    """Runs many generations in each call of one program, or `single` ones for a callback."""

    def __init__(self, task: Task, box: Problem, method: Method, stop: Any, single: bool):
        self._arguments = freeze(task, box), method, stop
        self._most = 1 if single else _LONGEST_STRETCH
        self._count = 1

    def advance(self, state: State, deadline: float) -> Stretch:
        began = time.monotonic()
        state, history, done, reason = _call(_generations, *self._arguments, state, self._count)
        history = np.asarray(history)[: int(done)].tolist()
        pace = _STRETCH_SECONDS / max(time.monotonic() - began, 1e-6)
        self._count = max(1, min(int(self._count * min(pace, 8)), self._most))
        return Stretch(state, history, int(reason))


def _generations(
    problem: Problem, method: Method, stop: Any, state: State, count: Array
) -> tuple[State, Array, Array, Array]:
    objective = scalar_objective(problem)

    def unfinished(loop: tuple[State, Array, Array]) -> Array:
        state, _, done = loop
        in_budget = (done < count) & (state.generation <= method.iterations)
        return in_budget & (stop.reason(state, method) == 0)

    def generation(loop: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, history, done = loop
        state = advance(state, problem, method, objective)[0]
        return state, history.at[done].set(state.fun), done + 1

    start = state, jnp.zeros(_LONGEST_STRETCH), jnp.zeros((), int)
    state, history, done = lax.while_loop(unfinished, generation, start)
    return state, history, done, stop.reason(state, method)
