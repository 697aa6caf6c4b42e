"""The size of the default's traced program, which is the same on every machine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from helpers import KEY, sphere
from pss_jax import AdaptivePSS, Problem, pss_run


def operations(jaxpr):
    inner = ([operations(part) for part in jaxprs_in_params(eqn.params)] for eqn in jaxpr.eqns)
    return sum(sum(counts) or 1 for counts in inner)


def noisy(x, key):
    return sphere(x) + jax.random.normal(key)


@pytest.mark.parametrize(
    ("objective", "budget", "options", "most"),
    [
        (sphere, 10_000, {}, 2950),
        (sphere, 1000, {}, 2020),
        (sphere, 10_000, {"integer": np.arange(10) < 8}, 3400),
        (sphere, 400, {"constraints": lambda x: 1 - x[:3]}, 4300),
        (noisy, 20_000, {"stochastic": True}, 2650),
        (jnp.sin, 1000, {"least_squares": True}, 3200),
    ],
    ids=["plain", "short", "integers", "constraints", "noise", "fit"],
)
def test_a_batch_of_runs_has_no_more_operations_than_this(objective, budget, options, most):
    """Each limit is about 3% above the count, which differs a little by JAX's release."""
    problem = Problem(objective, [-5] * 10, [5] * 10, **options)
    runs = jax.vmap(lambda key: pss_run(key, problem, AdaptivePSS(budget)).x)
    assert operations(jax.make_jaxpr(runs)(jax.random.split(KEY, 4)).jaxpr) <= most
