"""A search whose problem has changed. What it knew of the values there no longer counts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.points import Points, select
from .._problem.problem import Problem
from .._problem.space import Space, flat, layout_of
from .state import State

STALE = -2  # as `best_evaluation`: the best point is to be evaluated anew
_BOX = "lower", "upper", "least", "most", "step", "log", "stretch"


def last_point(state: State, problem: Problem) -> Any:
    """Give a search's best point, moved inside the bounds of a problem with the same variables."""
    _require_same_variables(state.space, problem)
    x = jnp.clip(state._flat_x, flat(problem.lower), flat(problem.upper))
    return state.space.unravel(x)


def stale(state: State, x: Array) -> State:
    """Make the user's flat `x` the best point, with nothing known of it."""
    x = state.space.allowed(x)
    unknown = jax.tree.map(lambda a: jnp.full_like(a, jnp.inf), state.best.without_x())
    return state.replace(
        best=unknown._replace(x=state.space.encode(x)),
        best_evaluation=jnp.full_like(state.best_evaluation, STALE),
        stalled=jnp.zeros_like(state.stalled),
        exact=None if state.exact is None else x,
        best_constraints=jax.tree.map(lambda a: jnp.full_like(a, jnp.inf), state.best_constraints),
        standard_error=jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), state.standard_error),
    )


def within_bounds_of(problem: Problem, state: State) -> State:
    """Go on in a problem's box. Where that is the state's own, nothing changes by a single bit."""
    space, moved = _space_within(problem, state.space)
    memory, start = forgetting(state.memory, space, moved, inside_too=False), state.start
    if start is not None:
        start = jnp.where(moved, jax.vmap(space.allowed)(start), start)
    state = state.replace(space=space, memory=None, start=None)
    is_lost = moved & ~space.admits(state._flat_x[None])[0]
    state = select(is_lost, stale(state, state._flat_x), state)
    return state.replace(space=space, memory=memory, start=start)


def _space_within(problem: Problem, old: Space) -> tuple[Space, Array]:
    """Also say whether the bounds have moved."""
    _require_same_variables(old, problem)

    def box(space: Space) -> dict[str, Any]:
        return {name: getattr(space, name) for name in _BOX}

    def kind(space: Space) -> Any:
        return jax.tree.structure(box(space)), space.maximize, space.constrained

    new = Space.box_of(problem, old.least if old.stretch is None else old.stretch.origin)
    if kind(new) != kind(old):
        raise ValueError(
            "the state is of a problem with another direction, or with other kinds of bounds or"
            " constraints; carry it over with method.init(key, problem, x0=state)"
        )
    # The rest follows from these, by a logarithm that two programs may round differently.
    given = ((space.least, space.most, space.step, space.log) for space in (new, old))
    moved = jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), *given))).any()
    return dataclasses.replace(old, **select(moved, box(new), box(old))), moved


def forgetting(memory: Any, space: Space, applies: Any, inside_too: bool) -> Any:
    """Mark the `Points` in a method's memory as never evaluated, if they lie outside the box."""

    def forget(node: Any) -> Any:
        if not isinstance(node, Points) or node.x is None:
            return node
        x = jnp.clip(
            node.x, *(jnp.broadcast_to(b, node.x.shape) for b in (space.lower, space.upper))
        )
        lost = applies & (inside_too | jnp.any(x != node.x, axis=-1))
        known = jax.tree.map(lambda a: jnp.where(lost, jnp.inf, a), node.without_x())
        return known._replace(x=jnp.where(applies, x, node.x))

    return jax.tree.map(forget, memory, is_leaf=lambda node: isinstance(node, Points))


def is_alike(first: Any, second: Any) -> bool:
    """Say whether two memories have the same structure and shapes."""
    (a, one), (b, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return one == other and list(map(jnp.shape, a)) == list(map(jnp.shape, b))  # type: ignore[operator]


def _require_same_variables(space: Space, problem: Problem) -> None:
    layout = layout_of(problem)
    if (layout.shapes, jax.tree.structure(problem.lower)) != (space.shapes, space.structure):
        raise ValueError("the state is of a problem with other variables")
