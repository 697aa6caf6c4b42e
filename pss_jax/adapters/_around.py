"""One PSS draw for a library that keeps track of the best point itself."""

from typing import Any

from jax import Array

from .._methods.pss import PSS
from .._problem.problem import Problem


def ask_around(key: Array, box: Problem, method: PSS, best: Array, eta: Any) -> Array:
    """Sample a generation around `best`, a flat point, with η given as a share of the box."""
    state = method.init(key, box)
    centre = state.best._replace(x=state.space.encode(best))
    return method.ask(state.replace(best=centre, memory=eta))
