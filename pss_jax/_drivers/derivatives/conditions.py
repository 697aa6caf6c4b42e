"""The Karush-Kuhn-Tucker conditions at a point, and the move that keeps or restores them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.linalg import divide, dot, solve_symmetric
from ..._backend.transforms import vary_like
from .active_set import ActiveSet
from .calculus import Calculus, Function

_MOST_UNBALANCED = 0.03  # of a force


class Move(NamedTuple):
    across: Array  # the part that the bounds and constraints dictate
    whole: Array
    downhill: Array  # the steepest step along them, in the scaled variables' lengths
    force: Array  # its largest scaled component, most of which the constraints may bear
    is_balanced: Array  # which it is not if the force lies along a flat direction


class Conditions:
    """The active bounds and constraints are met, and the Lagrangian has no slope along them."""

    def __init__(
        self, functions: Function, x: Array, slopes: Array, active: ActiveSet, calculus: Calculus
    ):
        self.active, self.slopes, self._calculus = active, slopes, calculus
        # The active constraints' unit normals in the scaled free variables, and their duals.
        rows = jnp.where(active.constraints[:, None], slopes[1:] * active.scales[None], 0)
        self._per_length = divide(1, jnp.linalg.norm(lax.stop_gradient(rows), axis=1))
        self._duals = self._normals = normals = rows * self._per_length[:, None]
        if len(rows):
            gram = dot(normals, normals.T) + jnp.diag((self._per_length == 0).astype(rows.dtype))
            solve = functools.partial(solve_symmetric, functools.partial(dot, gram))
            self._duals = dot(jax.vmap(solve)(vary_like(jnp.eye(len(rows)), gram)), normals)
        self.multipliers = -dot(self._duals, self.scaled(slopes[0])) * self._per_length
        self.weights = jnp.concatenate([jnp.ones(1), self.multipliers])
        self.gradient = self.gradient_of(functions)
        self.hessian: Function = jax.jit(calculus.hessian_product(self.gradient, x))  # traced once

    def gradient_of(self, functions: Function) -> Function:
        """Give the Lagrangian's."""
        weights = self.weights
        return self._calculus.jacobian(
            lambda x: jnp.sum(jnp.where(weights != 0, weights * functions(x), 0))
        )

    def scaled(self, vector: Array) -> Array:
        return jnp.where(self.active.free, self.active.scales * vector, 0)

    def along(self, vector: Array) -> Array:
        """Project a scaled vector onto the active constraints."""
        return vector - dot(dot(self._duals, vector), self._normals)

    @property
    def freedom(self) -> Array:
        """Give the share of each variable that the bounds and constraints leave open."""
        return jnp.where(self.active.free, 1 - jnp.sum(self._duals * self._normals, axis=0), 0)

    def reduced_hessian(self, vector: Array) -> Array:
        """Multiply by the scaled one along the constraints, and by 1 across them."""
        along = self.along(vector)
        return self.along(self.scaled(self.hessian(self.scaled(along)))) + vector - along

    def move(self, force: Array, misses: Array, walls: Array) -> Move:
        """Follow the `walls`, undo the constraints' `misses`, and balance a gradient."""
        misses = jnp.where(self.active.constraints, misses + dot(self.slopes[1:], walls), 0)
        across = walls - self.scaled(dot(misses * self._per_length, self._duals))
        force = self.scaled(force + self.hessian(across))
        along = solve_symmetric(self.reduced_hessian, -self.along(force))
        rest = self.reduced_hessian(along) + self.along(force)
        size = jnp.max(abs(force))
        is_balanced = jnp.max(abs(rest)) <= _MOST_UNBALANCED * size
        downhill = -self.scaled(self.along(force))
        return Move(across, across + self.scaled(along), downhill, size, is_balanced)
