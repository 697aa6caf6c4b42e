"""JAX's tools for debugging reach the objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

from helpers import KEY
from pss_jax import PSS, Problem, pss_run, pss_step, sweep

METHOD = PSS(2, 2)


def three_steps(problem):
    state = METHOD.init(KEY, problem(0.5))
    for _ in range(3):
        state = pss_step(state, problem(0.5), METHOD)
    return state


ENTRIES = {
    "pss_run": lambda problem: pss_run(KEY, problem(0.5), METHOD),
    "pss_step": three_steps,
    "vmap": lambda problem: jax.vmap(lambda c: pss_run(KEY, problem(c), METHOD))(np.array([0.5])),
    "sweep": lambda problem: sweep(KEY, problem, METHOD, over=np.array([0.5])),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_without_jit_the_functions_see_every_generations_values(entry):
    seen = {"objective": [], "constraints": []}

    def note(name, x):
        values = x
        while hasattr(values, "batch_dim"):  # as a debugger shows what `vmap` holds
            values = values.val
        if not isinstance(values, jax.core.Tracer):
            seen[name] += np.ravel(values).tolist()
        return x

    def problem(c):
        rule = lambda x: note("constraints", x) - 2  # noqa: E731
        return Problem(lambda x: note("objective", x + c), 0, 1, constraints=rule)

    with jax.disable_jit(), jax.debug_nans():
        result = ENTRIES[entry](problem)
    assert len(seen["objective"]) == METHOD.evaluations
    np.testing.assert_allclose(np.array(seen["constraints"]) + 0.5, seen["objective"])
    assert result.fun == min(seen["objective"])


def test_checkify_names_the_function_whose_fast_twin_made_a_nan():
    def objective(x, bad):
        made = jnp.log(x[0] + bad[0]), (x[0] + bad[1]) ** 0.3, (x[0] + bad[2]) ** 1.5
        return jnp.max(jnp.stack([*made, jnp.sum(jnp.sin(x + bad[3]))]))

    def least(bad):
        return pss_run(KEY, Problem(objective, [1] * 8, [2] * 8, args=(bad,)), METHOD).fun

    checked = jax.jit(checkify.checkify(least, checkify.nan_checks))
    with jax.numpy_dtype_promotion("standard"):  # which the checks' own arithmetic needs
        assert checked(np.zeros(4))[0].get() is None
        for name, bad in zip(
            ["log", "pow", "pow", "sin"], np.diag([-9, -9, -9, np.inf]), strict=True
        ):
            assert f"primitive: {name}" in checked(bad)[0].get()


@pytest.mark.parametrize("entry", ["pss_run", "vmap", "sweep"])
def test_debug_nans_sees_a_nan_that_the_search_would_rank_last(entry):
    def problem(shift):
        return lambda c: Problem(lambda x: jnp.log(x + shift * c), 0, 1)

    assert np.isfinite(ENTRIES[entry](problem(-1.0)).fun)
    with jax.debug_nans():
        assert ENTRIES[entry](problem(1.0)).success
        # Under `vmap`, later releases of JAX go through the trace, and word the error themselves.
        with pytest.raises(FloatingPointError, match="nan" if entry == "vmap" else "the objective"):
            ENTRIES[entry](problem(-1.0))
