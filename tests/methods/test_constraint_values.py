"""Each constraint's own value, on its way through `tell`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY, sphere
from pss_jax import PSS, Islands, Problem, Sequential, load_state, pss_step, save_state
from pss_jax.extend import pytree

METHOD = PSS(4, 3)


def below(x):
    return {"a": x[0] - 0.5, "b": jnp.stack([x[1], -x[1] - 0.9])}


def level(x):
    return x[0] + x[1]


PROBLEM = Problem(sphere, [-1, -1], [1, 1], constraints=below, equalities=level)
UNTRACEABLE = Problem(None, [-1, -1], [1, 1], constraints=lambda x: float(x[0]))


@pytree
class Witness(PSS):
    """It remembers how far the values that it was shown are from those of its own rows."""

    _reads_evaluations = True

    def start(self, space):
        return jnp.full((), jnp.nan)

    def propose(self, state, draws):
        return state.space.place(draws.uniform(self.population, state.space.size))

    def update(self, state, batch, draws):
        return jnp.max(abs(batch.equalities[:, 0] - jax.vmap(level)(batch.x)))


def test_the_state_holds_the_values_at_its_best_point():
    state, step = METHOD.init(KEY, PROBLEM), jax.jit(pss_step)
    for _ in range(4):
        state = step(state, PROBLEM, METHOD)
        a, b = np.asarray(state.x)
        np.testing.assert_allclose(state.inequalities, [a - 0.5, b, -b - 0.9])
        np.testing.assert_allclose(state.equalities, [a + b])
        np.testing.assert_allclose(state.violation, PROBLEM.violation(state.x))
    plain = METHOD.init(KEY, Problem(sphere, -1, 1))
    assert (plain.inequalities, plain.equalities) == (None, None)


@pytest.mark.parametrize(
    "hybrid", [Islands([Witness(3, 1), Witness(5, 1)]), Sequential([Witness(4, 0), Witness(4, 0)])]
)
def test_a_hybrid_shows_each_member_its_own_rows(hybrid):
    state, step = hybrid.init(KEY, PROBLEM), jax.jit(pss_step)
    for _ in range(2):
        state = step(state, PROBLEM, hybrid)
    assert [getattr(member, "memory", member) for member in state.memory] == [0, 0]


def test_a_summed_violation_ranks_alike_and_reports_no_values():
    state = METHOD.init(KEY, PROBLEM)
    x = METHOD.ask(state)
    told = METHOD.tell(state, x, jax.vmap(sphere)(x), jax.vmap(PROBLEM.violation)(x))
    np.testing.assert_array_equal(told.x, pss_step(state, PROBLEM, METHOD).x)
    assert np.isnan(told.inequalities).all()


def test_constraints_that_do_not_trace_are_counted_when_told(tmp_path):
    state = METHOD.init(KEY, UNTRACEABLE)
    x = METHOD.ask(state)
    state = METHOD.tell(state, x, np.zeros(4), inequalities=x)
    save_state(tmp_path / "state", state, METHOD)
    loaded = load_state(tmp_path / "state", UNTRACEABLE, METHOD)
    np.testing.assert_array_equal(loaded.inequalities, state.x)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"inequalities": np.zeros((4, 3))}, "3 inequalities and 1 equalities, got 3 and 0"),
        ({"inequalities": np.zeros((3, 4))}, r"must have shape \(4, m\), got \(3, 4\)"),
        ({"equalities": np.zeros(4, bool)}, "not booleans"),
        ({}, "give violations"),
    ],
)
def test_values_that_do_not_fit_the_problem_are_refused(given, message):
    state = METHOD.init(KEY, PROBLEM)
    with pytest.raises((ValueError, TypeError), match=message):
        METHOD.tell(state, METHOD.ask(state), np.zeros(4), **given)
