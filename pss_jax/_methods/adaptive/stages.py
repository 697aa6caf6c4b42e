"""The stages together: each learns from its rows, and the one whose turn it is proposes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.transforms import if_needed
from ..._problem.points import select
from .agreement import Agreement
from .box import Box
from .descent.stage import Descents
from .lineup import Lineup
from .redraws import redraws
from .schedule import DESCENTS, EXPLORER, NOBODY, REDRAWS, Schedule
from .stage import Explorer, Lesson


class Stages(NamedTuple):
    candidates: Array  # the next batch
    owners: Array  # the stage that proposed each row
    descents: Descents | None
    explorer: Explorer | None
    schedule: Schedule | None  # None where there are no turns
    agreement: Agreement
    redrawn: Array  # how many redraws have been proposed

    @classmethod
    def blank(cls, lineup: Lineup, rows: int, optima: int, budget: Array, box: Box) -> "Stages":
        descends, explorer, aside = lineup
        return cls(
            candidates=jnp.zeros((rows, box.size), box.dtype),
            owners=jnp.full(rows, NOBODY),
            descents=Descents.blank(aside or rows, optima, box) if descends else None,
            explorer=None if explorer is None else explorer.blank(rows - 2 * aside, box),
            schedule=Schedule.opening(budget, box) if lineup.takes_turns else None,
            agreement=Agreement.blank(),
            redrawn=jnp.zeros((), jnp.uint32),
        )

    def after(self, lesson: Lesson, lineup: Lineup) -> "Stages":
        owners, schedule = self.owners, self.schedule
        if (asked := lesson.batch.asked) is not None:
            owners = jnp.where(asked[: len(owners)], owners, NOBODY)
        descents, end = _taught(self.descents, owners == DESCENTS, lesson, lineup.aside > 0)
        explorer, other_end = _taught(self.explorer, owners == EXPLORER, lesson, schedule is None)
        agreement = self.agreement.after(jnp.minimum(end, other_end), lesson)

        turn = jnp.asarray(EXPLORER)
        if schedule is not None:
            schedule = schedule.after(owners, descents, lesson)
            turn = schedule.turn(descents, explorer is not None, lesson)
        if descents is not None and lesson.box.started and not lesson.box.noisy:
            turn = jnp.where(descents.are_at_users_start, DESCENTS, turn)

        candidates, owners = redraws(lesson, self.redrawn), jnp.full_like(owners, REDRAWS)
        stages = Stages(candidates, owners, descents, explorer, schedule, agreement, self.redrawn)
        stages = stages._proposing(turn, lineup)
        redrawn = self.redrawn + jnp.sum(stages.owners == REDRAWS, dtype=jnp.uint32)
        return stages._replace(redrawn=redrawn)

    def carried(self, old: "Stages", x: Array, z: Array, lineup: Lineup, box: Box) -> "Stages":
        """Begin at `x` with what the `old` stages have learnt, and with normal draws `z`."""
        descents, explorer, turn = self.descents, self.explorer, EXPLORER
        if explorer is not None:
            earlier = old.explorer if type(old.explorer) is type(explorer) else explorer
            explorer = explorer.carried(earlier, x, z, box)
        if descents is not None:
            descents = descents.carried(old.descents or descents, x, box)
            turn = EXPLORER if box.noisy else DESCENTS
        return self._replace(descents=descents, explorer=explorer)._proposing(turn, lineup)

    def _proposing(self, turn: Any, lineup: Lineup) -> "Stages":
        stages, descents, explorer, rows = self, self.descents, self.explorer, len(self.owners)
        shared = lineup.aside > 0
        if explorer is not None:
            # It leaves the first row to the redraws, if it can spare it.
            first = min(rows - len(explorer.points), 1)
            stages = stages.given(EXPLORER, explorer.points, (turn == EXPLORER) | shared, first)
        if descents is not None:
            wanted = ((turn == DESCENTS) | shared) & descents.wanted
            stages = stages.given(DESCENTS, descents.points, wanted, rows - len(descents.points))
        return stages

    def given(self, owner: Any, points: Array, wanted: Array, first: int = 0) -> "Stages":
        """Put the `wanted` points into the next batch, from its `first` row on."""
        margins = first, len(self.owners) - first - len(points)
        taken = jnp.pad(wanted & np.ones(len(points), bool), margins)
        offered = jnp.pad(points, [margins, (0, 0)]), owner
        candidates, owners = select(taken, offered, (self.candidates, self.owners))
        return self._replace(candidates=candidates, owners=owners)


def _taught(stage: Any, own: Array, lesson: Lesson, always: bool) -> tuple[Any, Array]:
    """Let a stage learn from its `own` rows. That is skipped if no run has given it any."""
    unchanged = stage, jnp.full((), jnp.inf, float)
    if stage is None:
        return unchanged
    if always:
        return stage.after(lesson, own)
    told = own if lesson.batch.asked is None else own | ~lesson.batch.asked[: len(own)]
    return if_needed(jnp.any(told) | lesson.first, lambda _: stage.after(lesson, own), unchanged)
