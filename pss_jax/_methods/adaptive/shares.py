"""How the rows of a batch are shared: each stage gets more while it improves the best point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._problem.points import Points
from ..state import State, unevaluated
from .box import Box
from .stage import Report, Terms

NOBODY = -1
_BOOST = 20  # by which a success multiplies a stage's weight
_RECENT = 5  # generations, over which the stages' gains are compared


class Shares(NamedTuple):
    success: Array  # of each stage, from 0 to 1
    gains: Array  # its recent fall of the best value, for one evaluation
    allowances: Array  # evaluations that it has saved up, if it takes turns
    previous: Points  # the best point before the batch that is out, without x

    @classmethod
    def opening(cls, terms: Sequence[Terms], box: Box) -> "Shares":
        success = _column([own.credit for own in terms], box)
        allowances = _column([own.turns.opening if own.turns else 0 for own in terms], box)
        return cls(success, 0 * success, allowances, unevaluated(box).without_x())

    def after(
        self,
        state: State,
        box: Box,
        terms: Sequence[Terms],
        reports: Sequence[Report],
        owners: Array,
        finder: Array,
    ) -> tuple["Shares", Array]:
        """Credit the stage that has improved the best point. Also give each stage's fraction.

        Args:
            owners: the stage of each row of the batch that has come in.
            finder: that of the new best point.
        """
        best, stages = state.best, np.arange(len(terms), dtype=np.int32)
        spent = jnp.sum(owners[None] == stages[:, None], axis=1, dtype=box.dtype)
        # A gain within the noise or the last digits is no reason to change course.
        noise = jnp.max(_column([report.noise for report in reports], box))
        unresolved = noise + _column([report.resolution for report in reports], box)
        margins = jnp.finfo(best.value.dtype).eps ** 0.6 * abs(best.value) + unresolved.astype(
            float
        )
        gained = best._replace(value=best.value + jnp.nan_to_num(margins)).beats(self.previous)
        found = gained & (finder == stages)

        lifetimes = np.array([own.lifetime for own in terms], box.dtype) * (box.n + 1)
        success = jnp.where(found, 1, self.success * jnp.exp(-spent / lifetimes))
        gain = (self.previous.feasible_value - best.feasible_value).astype(box.dtype)
        gains = (1 - 1 / _RECENT) * self.gains
        gains += jnp.where(found & jnp.isfinite(gain), gain / spent, 0) / _RECENT
        shares = Shares(success, gains, self.allowances - spent, best.without_x())
        return shares, shares._fractions(terms, reports, box)

    def allotted(
        self,
        fractions: Array,
        terms: Sequence[Terms],
        reports: Sequence[Report],
        wanted: Sequence[Array],
        closing: Array,
    ) -> tuple["Shares", Array]:
        """Give the owners of the next rows.

        Args:
            wanted: marks the rows that each stage wants.
            closing: the evaluations that are left if the run is near its end, or else ∞.
        """
        rows = len(wanted[0])
        allowances = self.allowances + rows * fractions
        owners = _in_proportion(fractions, terms, rows)
        taken = jnp.zeros(rows, bool)
        for index, own in enumerate(terms):
            if own.turns is not None:
                its_turn = (allowances[index] > 0) | (closing < own.turns.closing)
                its_turn |= reports[index].urgent
                owners = jnp.where(wanted[index] & its_turn & ~taken, index, owners)
                taken |= owners == index
        sharing = [index for index, own in enumerate(terms) if own.turns is None]
        for index in sharing[1:]:
            too_few = jnp.sum(owners == index, dtype=jnp.int32) < terms[index].fewest
            owners = jnp.where((owners == index) & too_few, sharing[0], owners)
        most = jnp.asarray([own.turns.most if own.turns else 0 for own in terms], fractions.dtype)
        return self._replace(allowances=jnp.clip(allowances, -most, most)), owners

    def _fractions(self, terms: Sequence[Terms], reports: Sequence[Report], box: Box) -> Array:
        """Weigh each success by its gain."""
        # A stage that has been overtaken counts by its own progress: it may soon lead again.
        gains = jnp.maximum(self.gains, _column([report.progress for report in reports], box))
        most = jnp.maximum(gains, jnp.max(self.gains))
        late = np.array([own.late for own in terms])
        relative = jnp.where((gains == most) | late, 1, gains / most)
        plain = np.array([own.weight for own in terms], box.dtype)
        favour = _BOOST * plain.max() * _column([report.specialist for report in reports], box)
        weights = plain * (1 + _BOOST * self.success * relative) + favour
        return weights / jnp.sum(weights)


def _in_proportion(fractions: Array, terms: Sequence[Terms], rows: int) -> Array:
    """Give each stage that takes no turns a block of rows, in their order."""
    sharing = [index for index, own in enumerate(terms) if own.turns is None]
    sizes = rows * fractions / sum(fractions[index] for index in sharing)
    owners, edge = jnp.full(rows, sharing[0], jnp.int32), jnp.zeros((), fractions.dtype)
    for place, index in enumerate(sharing[:-1], 1):
        room = rows - sum(terms[later].fewest for later in sharing[place:])
        edge = jnp.maximum(jnp.minimum(edge + sizes[index], room), edge + terms[index].fewest)
        owners = jnp.where(lax.iota(edge.dtype, rows) + 1 > edge, sharing[place], owners)
    return owners


def _column(values: Sequence[Any], box: Box) -> Array:
    return jnp.stack([jnp.asarray(value).astype(box.dtype) for value in values])
