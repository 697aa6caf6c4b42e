"""What a user's own method or sampler computes at this moment, as part of its tree's structure.

JAX tells methods apart by their class and fields, and so would miss a changed global or attribute.
The methods of this package read none, and are never traced here.
"""

import copy
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .._backend.compile import is_eager
from .._backend.fingerprint import Fingerprint, fingerprint
from .._problem.problem import Problem

T = TypeVar("T")


class _OnAnyProblem:
    """For when JAX takes a method apart on its own, as a user's `jit` does with its arguments."""

    def __init__(self, method: Any):
        traced = _traced(method, Problem(None, [0, 0], [1, 1]), None)
        self.kinds: Any = traced and traced[0]
        self.program: Any = traced and traced[1]

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, _OnAnyProblem):
            return False
        # `jit` tells other shapes apart itself, and a tree of `vmap`'s axes has to match.
        return self.kinds != other.kinds or self.program == other.program

    def __hash__(self) -> int:
        return 0


def behaviour_of(method: Any) -> Any:
    if "_behaviour" in vars(method) or not _has_users_code(method) or is_eager():
        return vars(method).get("_behaviour")
    return _OnAnyProblem(method)


def as_it_is_now(method: T, problem: Problem, x0: Any) -> T:
    """Give a method that shares a program only with those that treat `problem` just as it does."""

    def noted(part: Any) -> Any:
        if not _has_users_code(part) or is_eager():
            return part
        part = _noted(part, _traced(part, problem, x0) or object())
        return jax.tree.map(lambda leaf: leaf, part)  # so that the methods within it keep theirs

    return jax.tree.map(noted, method, is_leaf=_has_users_code)


def _has_users_code(node: Any) -> bool:
    if not hasattr(type(node), "_behaviour"):
        return False
    is_ours = type(node).__module__.startswith("pss_jax.")
    return not is_ours or callable(getattr(node, "sampler", None))


def _noted(method: T, behaviour: Any) -> T:
    method = copy.copy(method)
    vars(method).update(_behaviour=behaviour)
    return method


def _traced(method: Any, problem: Problem, x0: Any) -> tuple[Any, Fingerprint] | None:
    """Give the types of the inputs, and the program of a first generation."""
    try:
        # A new function each time, of which JAX remembers nothing.
        traced = jax.make_jaxpr(functools.partial(_generation))(_noted(method, None), problem, x0)
    except Exception:  # a real fault shows when it runs
        return None
    return tuple(traced.in_avals), fingerprint(traced)


def _generation(method: Any, problem: Problem, x0: Any) -> Any:
    """Call every hook."""
    state = method.init(jax.random.key(0, impl="threefry2x32"), problem, x0)
    space, rows = state.space, method.population
    told, outputs = {}, 1 if space.residuals is None else space.residuals or 1
    values = jnp.zeros(rows if space.residuals is None else (rows, outputs))
    if space.constrained:
        counts = space.counts or (1, 1)
        told["inequalities"], told["equalities"] = (jnp.zeros((rows, n)) for n in counts)
        outputs += sum(counts)
    if space.gradient:
        told["slopes"] = jnp.zeros((rows, outputs, space.size))
    after = method.tell(state, method.ask(state), values, **told)
    return after, method.region(after), method.converged(after, 1.0), method._findings(after)
