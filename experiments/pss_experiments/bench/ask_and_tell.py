"""Run one of our methods on black boxes, those of one shape side by side."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import Problem
from pss_jax.extend import Method

from .black_boxes import EQUALITY_TOLERANCE, BlackBox, Counter, Finished


class _Shape(NamedTuple):
    variables: int
    inequalities: int
    equalities: int
    stepped: bool
    noisy: bool

    @classmethod
    def of(cls, box: BlackBox) -> "_Shape":
        counts = [0 if f is None else len(f(box.upper)) for f in (box.inequalities, box.equalities)]
        return cls(len(box.lower), counts[0], counts[1], bool(box.integer.any()), box.noisy)


def least_errors(method: Method, boxes: Sequence[BlackBox], seeds: Sequence[int]) -> np.ndarray:
    return least_values(method, boxes, seeds) - [box.optimum for box in boxes]


def least_values(method: Method, boxes: Sequence[BlackBox], seeds: Sequence[int]) -> np.ndarray:
    """Give each run's least feasible value, or infinity if it found no feasible point."""
    counters = [
        Counter(box, method.evaluations, int(seed)) for box, seed in zip(boxes, seeds, strict=True)
    ]
    groups = defaultdict(list)
    for counter, seed in zip(counters, seeds, strict=True):
        groups[_Shape.of(counter.box)].append((counter, seed))
    with jax.enable_x64(True):
        for shape, members in groups.items():
            _search(method, shape, *zip(*members, strict=True))
    return np.array([counter.least for counter in counters])


def _search(method: Method, shape: _Shape, counters: Sequence[Counter], seeds: Any) -> None:
    bounds = np.array([(c.box.lower, c.box.upper, c.box.integer) for c in counters])
    state, candidates = _begin(method, shape, np.array(seeds), bounds)
    columns = 1 + shape.inequalities + shape.equalities
    while not all(counter.finished for counter in counters):
        tables = np.zeros((len(counters), method.population, columns))
        for counter, rows, table in zip(counters, np.array(candidates), tables, strict=True):
            functions = [f for f in (counter.box.inequalities, counter.box.equalities) if f]
            with contextlib.suppress(Finished):
                table[:, 0] = [counter(x) for x in rows]
                if functions:
                    table[:, 1:] = np.hstack(
                        [[function(x) for x in rows] for function in functions]
                    )
        state, candidates = _step(method, shape, state, candidates, tables)
    if shape.noisy:
        for counter, x in zip(counters, np.array(_answers(state)), strict=True):
            counter.hand_back(x)


@jax.jit
@jax.vmap
def _answers(state: Any) -> Any:
    return state.x


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _begin(method: Method, shape: _Shape, seed: Any, bounds: Any) -> Any:
    problem = Problem(
        None,
        bounds[0],
        bounds[1],
        step=bounds[2] if shape.stepped else None,
        constraints=(lambda x: jnp.zeros(shape.inequalities)) if shape.inequalities else None,
        equalities=(lambda x: jnp.zeros(shape.equalities)) if shape.equalities else None,
        equality_tolerance=EQUALITY_TOLERANCE,
        stochastic=shape.noisy,
    )
    state = method.init(jax.random.key(seed), problem)
    return state, method.ask(state)


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _step(method: Method, shape: _Shape, state: Any, candidates: Any, table: Any) -> Any:
    split = 1 + shape.inequalities
    constraints = {"inequalities": table[:, 1:split], "equalities": table[:, split:]}
    given = {name: columns for name, columns in constraints.items() if columns.size}
    state = method.tell(state, candidates, table[:, 0], **given)
    return state, method.ask(state)
