"""List the problems, without making any of them."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..black_boxes import BlackBox
from . import (
    calibration,
    dispatch,
    held_out,
    layouts,
    linear_fits,
    mixtures,
    plans,
    sizing,
    trajectories,
)

_CALLS_PER_VARIABLE = 500
# Each convex problem's count of variables, and each other problem's budget.
_CONVEX = {
    mixtures.pigment_mixture: 8,
    mixtures.portfolio: 20,
    mixtures.feed_blend: 10,
    linear_fits.nonnegative_fit: 15,
    linear_fits.monotone_fit: 20,
    linear_fits.robust_fit: 6,
    plans.transport: 24,
    plans.battery: 24,
}
_OTHERS = {
    sizing.pipe_network: 5_000,
    sizing.generator_fleet: 5_000,
    calibration.predator_prey: 5_000,
    calibration.failing_reactor: 3_000,
    calibration.impedance: 5_000,
    layouts.argon_cluster: 30_000,
    layouts.depots: 10_000,
    layouts.cable_duct: 20_000,
    trajectories.inspection_tour: 10_000,
    dispatch.daily_dispatch: 30_000,
    dispatch.national_dispatch: 30_000,
    dispatch.hydro_cascade: 30_000,
}


class Everyday(NamedTuple):
    name: str
    convex: bool
    held_out: bool
    budget: int
    load: Callable[[], BlackBox]


def _listed(
    sizes: Mapping[Callable[[], BlackBox], int], *, convex: bool, aside: bool
) -> list[Everyday]:
    calls = _CALLS_PER_VARIABLE if convex else 1
    return [
        Everyday(make.__name__, convex, aside, calls * size, functools.cache(make))
        for make, size in sizes.items()
    ]


PROBLEMS = (
    *_listed(_CONVEX, convex=True, aside=False),
    *_listed(_OTHERS, convex=False, aside=False),
    *_listed(held_out.CONVEX, convex=True, aside=True),
    *_listed(held_out.OTHERS, convex=False, aside=True),
)
