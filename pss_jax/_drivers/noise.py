"""The answer to a noisy problem under any method: a mean of fresh draws, and never the luckiest.

A lone `AdaptivePSS` takes those draws within its budget, so that a loop of the user's own has them
too. For every other method the driver takes them, apart from the generations, which stay the same.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.estimate import AMPLE_DRAWS, Sample, batches_for_estimate
from .._methods.method import Method
from .._methods.state import State
from .._problem.evaluations import Evaluations


def lacks_estimate(state: State) -> bool:
    return state.space.noisy and state.standard_error is None


def extra_batches(method: Method) -> int:
    """Say how many the last estimate takes, where no budget limits them."""
    usual = batches_for_estimate(method.iterations + 1, method.population, np)
    return max(int(usual), math.ceil(AMPLE_DRAWS / method.population))


def fresh_draws(
    state: State, evaluate: Callable[[State, Array], Evaluations], rows: int, batches: Array
) -> Array:
    """Evaluate the best point in the numbered `batches`, each of which has keys of its own."""
    x = jnp.broadcast_to(state._flat_x, (rows, state.space.size))
    return lax.map(lambda k: evaluate(state.replace(generation=-1 - k), x).value, batches).ravel()


def estimated(state: State, draws: Array, jump: Array) -> tuple[State, Sample]:
    """Put the mean of some `draws` at the best point in place of its lucky value."""
    sample = Sample.of(-draws if state.space.maximize else draws, jump)
    best = state.best._replace(value=sample.mean)
    return state.replace(best=best, standard_error=sample.standard_error), sample
