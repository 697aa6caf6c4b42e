"""The test for a sum with a term for each variable."""

import jax.numpy as jnp
import numpy as np
import pytest

from pss_jax._methods.adaptive.separability import is_separable, with_mixtures

FUNCTIONS = {
    "rastrigin": (True, lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10, axis=1)),
    "steps": (True, lambda x: np.sum(np.floor(100 * x), axis=1)),
    "one product": (False, lambda x: np.sum(x**2, axis=1) + 5 * x[:, 0] * x[:, 1]),
    "a norm": (False, lambda x: np.linalg.norm(x, axis=1)),
    "a plateau": (False, lambda x: np.ones(len(x))),
    "failures": (False, lambda x: np.full(len(x), np.inf)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("population", "n"), [(5, 2), (6, 9), (30, 3), (30, 40)])
def test_only_sums_of_terms_pass(name, population, n):
    expected, function = FUNCTIONS[name]
    for x in np.random.default_rng(0).uniform(-5, 5, (20, population, n)):
        values = function(np.asarray(with_mixtures(jnp.asarray(x))))
        assert is_separable(jnp.asarray(values), n) == expected
