"""Evaluated points, and the one rule that ranks them."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
_MOST_FOR_PAIRWISE = 512  # beyond this many points, sorting beats comparing every pair


class Points(NamedTuple):
    """One point or rows of them, ranked by feasibility rules (Deb 2000).

    The smaller violation wins, then the smaller value, so feasible always beats infeasible.
    Values are to be minimised and are never NaN: a failed evaluation is infinite.

    Attributes:
        x: in search coordinates; (n,) for one point, or (rows, n).
        value: () or (rows,).
        violation: like `value`; None without constraints, which then cost nothing.
    """

    x: Array
    value: Array
    violation: Array | None

    @classmethod
    def of(cls, batch: Any) -> "Points":
        """Keep of some evaluations only what any method needs."""
        return cls(batch.x, batch.value, batch.violation)

    def beats(self, other: "Points") -> Array:
        """Compare elementwise, strictly."""
        smaller = self.value < other.value
        if self.violation is None or other.violation is None:
            return smaller
        return jnp.where(
            self.violation == other.violation, smaller, self.violation < other.violation
        )

    @property
    def informative(self) -> Array:
        """Whether anything is better about a point than about a failed evaluation."""
        return (self.value if self.violation is None else self.violation) < jnp.inf

    @property
    def feasible_value(self) -> Array:
        """The value, or ∞ where a constraint is broken."""
        return (
            self.value
            if self.violation is None
            else jnp.where(self.violation > 0, jnp.inf, self.value)
        )

    def without_x(self) -> "Points":
        """Keep only what ranks the points."""
        return self._replace(x=None)  # type: ignore[arg-type]

    def take(self, index: Any) -> "Points":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def put(self, index: Any, new: "Points") -> "Points":
        return jax.tree.map(lambda leaf, part: leaf.at[index].set(part), self, new)

    def join(self, other: "Points") -> "Points":
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)

    def leader(self) -> Array:
        """Find the row of the best point, the first among equals."""
        value, eligible = self.value, True
        if self.violation is not None:
            eligible = self.violation == jnp.min(self.violation)  # type: ignore[assignment]
            value = jnp.where(eligible, value, jnp.inf)
        rows = lax.iota(jnp.int32, len(value))
        return jnp.min(jnp.where(eligible & (value == jnp.min(value)), rows, len(value) - 1))

    def ranks(self, first: Array | None = None) -> Array:
        """Rank the rows from 0, the best. Equals keep their order, after any marked `first`."""
        rows = lax.iota(jnp.int32, len(self.value))
        order = rows if first is None else jnp.where(first, rows, rows + len(rows))
        if len(rows) > _MOST_FOR_PAIRWISE:
            keys = [key for key in (self.violation, self.value, order) if key is not None]
            return invert(lax.sort([*keys, rows], num_keys=len(keys))[-1])
        down, across = self.take((slice(None), None)), self.take(None)
        ahead = jnp.where(order[:, None] < order[None], ~across.beats(down), down.beats(across))
        return jnp.sum(ahead, axis=0, dtype=jnp.int32)

    def order(self) -> Array:
        """List the rows from best to worst."""
        return invert(self.ranks())


def invert(permutation: Array) -> Array:
    rows = lax.iota(permutation.dtype, len(permutation))
    return jnp.zeros_like(permutation).at[permutation].set(rows, unique_indices=True)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees, as a whole or along the leading axis.

    Args:
        condition: one flag, or one for each row.
        if_true, if_false: pytrees of one structure.
    """

    @functools.cache
    def mask(shape: tuple[int, ...]) -> Array:
        return lax.broadcast_in_dim(condition, shape, range(condition.ndim))

    def choose(a: Array, b: Array) -> Array:
        shape = condition.shape + (1,) * (max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim)
        return jnp.where(mask(jnp.broadcast_shapes(shape, jnp.shape(a), jnp.shape(b))), a, b)

    return jax.tree.map(choose, if_true, if_false)
