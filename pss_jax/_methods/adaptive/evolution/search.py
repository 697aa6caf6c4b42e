"""The course of the evolution strategy from one restart to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._problem.evaluations import Evaluations
from ...._problem.points import Points, select
from ...state import State, unevaluated
from ...told import constraint_table
from ..box import Box
from .gaussian import Gaussian, Sample, Weights
from .lagrangian import Lagrangian

_PARENTS_FOR_SIZE = 166  # times the root of its size: a small region has few ripples left in it
_HOPELESS = 10  # it ends when behind the best by this many spreads of value
_SETTLED = 1e-3  # a size at which it lies in one basin, and noise has left nothing to average


class Search(NamedTuple):
    gaussian: Gaussian
    lagrangian: Lagrangian | None
    logarithmic: Array  # whether it sees the box through `Magnitudes`
    parents: Array  # over how many of the better draws the mean averages
    record: Points  # its own best, without x
    stalled: Array  # whole steps since its record fell
    independent: Array  # whether it began far from the best point, or wide enough to forget it
    slowing: Array | None  # under noise, a factor on `parents`

    @classmethod
    def at(
        cls, gaussian: Gaussian, logarithmic: Array, parents: Array, independent: Array, box: Box
    ) -> "Search":
        lagrangian = None if box.limits is None else Lagrangian.blank(box.limits)
        zero, nothing = jnp.zeros((), box.dtype), unevaluated(box).without_x()
        slowing = zero + 2 if box.noisy else None
        return cls(gaussian, lagrangian, logarithmic, parents, nothing, zero, independent, slowing)

    def adapted(
        self, state: State, box: Box, batch: Evaluations, sample: Sample, own: Array
    ) -> tuple["Search", Array]:
        """Learn from the `own` rows of a batch. Also say whether there is no use in going on."""
        count, size = jnp.sum(own, dtype=jnp.int32), self.gaussian.size(box)
        drawn = select(own, Points.of(batch).without_x(), unevaluated(box).without_x())
        lagrangian, levels = self._levels(constraint_table(batch, box), box, drawn, own)
        ranks = levels.ranks(first=own)
        weights = Weights.of(ranks, count, box.dtype)
        parents = jnp.minimum(self.parents, _PARENTS_FOR_SIZE * jnp.sqrt(size))
        stride = weights.mass / (parents if self.slowing is None else parents * self.slowing)

        top, middle = _at_ranks(levels, ranks, jnp.stack([0 * count, count // 2]))
        leader = drawn.take(drawn.leader()) if box.constrained else top
        improved = leader.beats(self.record)
        search = self._replace(
            gaussian=self.gaussian.learnt(sample, weights, stride, box),
            lagrangian=lagrangian,
            record=select(improved, leader, self.record),
            stalled=jnp.where(improved, 0, self.stalled + jnp.minimum(stride, 1)),
        )
        patience = 20 + 1.5 * box.n
        spent = search._is_spent(top, middle, state.best, size, patience)
        if self.slowing is None:
            return search, spent
        # Under noise the best values are lucky ones, and a stall calls for more averaging.
        stalls = (search.stalled > patience / 3) & (size > _SETTLED)
        slowing = jnp.where(stalls, 2 * self.slowing, self.slowing)
        search = search._replace(slowing=slowing, stalled=jnp.where(stalls, 0, search.stalled))
        return search, spent & ~((size > _SETTLED) & search.record.informative)

    def has_settled_at(self, x: Array, box: Box) -> Array:
        size = self.gaussian.size(box)
        distances = abs(x - self.gaussian.mean) * box.per_unit
        return jnp.all((distances < _SETTLED) & (size < _SETTLED) & ~self.logarithmic)

    def _levels(
        self, constraints: Array | None, box: Box, drawn: Points, own: Array
    ) -> tuple[Lagrangian | None, Points]:
        """Give the levels by which to rank a batch."""
        limits = box.limits
        if self.lagrangian is None:
            return None, drawn
        assert constraints is not None and limits is not None and drawn.violation is not None
        # About a quarter of the draws count as parents.
        rate = jnp.minimum(jnp.sum(own, dtype=box.dtype) / 4 / self.parents, 1)
        lagrangian = self.lagrangian.adapted(drawn.value, constraints, own, rate, limits)
        levels = lagrangian(drawn.value, constraints, limits)
        # Where the objective fails, the constraints still show the way out.
        violations = jnp.where(levels < jnp.inf, 0, drawn.violation)
        return lagrangian, drawn._replace(value=levels, violation=violations)

    def _is_spent(
        self, top: Points, middle: Points, best: Points, size: Array, patience: Array
    ) -> Array:
        spread, defined = middle.value - top.value, top.value < jnp.inf
        if top.violation is not None and middle.violation is not None:
            spread = jnp.where(defined, spread, middle.violation - top.violation)
        flat = ~(spread > jnp.where(defined, 4 * jnp.finfo(spread.dtype).eps * abs(top.value), 0))
        tiny = size < jnp.finfo(size.dtype).eps / 100
        behind = defined & (top.value - best.feasible_value > _HOPELESS * spread)
        reasons = [
            (flat | tiny) & (self.stalled > 2),
            behind & best.beats(self.record),
            self.stalled > patience,
            ~(size > 0),
        ]
        return jnp.stack(reasons).any()


def _at_ranks(levels: Points, ranks: Array, wanted: Array) -> list[Points]:
    chosen = ranks[None] == wanted[:, None]
    columns = [
        None if leaf is None else jnp.max(jnp.where(chosen, leaf[None], -jnp.inf), axis=1)
        for leaf in levels
    ]
    return [Points(*columns).take(row) for row in range(len(wanted))]  # type: ignore[arg-type]
