"""A problem that changes under a search, and methods of a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from helpers import KEY, METHODS, sphere
from pss_jax import PSS, AdaptivePSS, Islands, Problem, pss_run, pss_step
from pss_jax.extend import pytree


def searched(state, problem, method):
    steps = method.iterations + 1
    return jax.lax.fori_loop(0, steps, lambda _, state: pss_step(state, problem, method), state)


@pytest.mark.parametrize("name", ["PSS", "LocalBestPSS", "Islands", "AdaptivePSS"])
def test_a_step_obeys_new_bounds(name):
    method = METHODS[name]

    def within(low, high):
        return Problem(lambda x: sphere(x, 1), [low] * 2, [high] * 2, log=[True, False])

    def step(state, bounds):
        state = pss_step(state, within(*bounds), method)
        return state, (state.x, state.fun)

    bounds = np.repeat([[0.1, 5], [2, 3]], 20, axis=0)
    _, (x, fun) = jax.lax.scan(step, method.init(KEY, within(0.1, 5.0)), bounds)
    assert np.all((bounds[:, :1] <= x) & (x <= bounds[:, 1:])) and fun[-1] < 2.1
    np.testing.assert_allclose(fun, np.sum((x - 1) ** 2, axis=1))


def test_a_step_refuses_another_kind_of_problem():
    state = PSS().init(KEY, Problem(sphere, [0, 0], [1, 1]))
    with pytest.raises(ValueError, match="other variables"):
        pss_step(state, Problem(sphere, [0], [1]))
    with pytest.raises(ValueError, match="x0=state"):
        pss_step(state, Problem(sphere, [0, 0], [1, 1], maximize=True))


@pytest.mark.parametrize("name", ["PSS", "LocalBestPSS", "StagedPSS", "Sequential", "Islands"])
def test_a_carried_search_evaluates_its_best_point_anew(name):
    method = METHODS[name]
    first, second = (
        Problem(lambda x, c=c: c + sphere(x, c), [-5] * 2, [5] * 2) for c in (0.0, 1.0)
    )

    @jax.jit
    def both():
        old = searched(method.init(KEY, first), first, method)
        new = method.init(KEY, second, x0=old)
        return old.x, method.ask(new)[0], new.fun, searched(new, second, method).fun

    last, asked, unknown, fun = both()
    assert np.all(last == asked) and unknown == np.inf and 1 <= fun < 1.05


@pytest.mark.parametrize(
    ("budget", "x0"), [(120, np.zeros(6)), (120, None)], ids=["started", "surrogate"]
)
def test_a_carried_search_tracks_a_slanted_valley_better_than_its_last_point(budget, x0):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    slant, method = turn * np.geomspace(1, 100, 6)[None], AdaptivePSS(budget)

    def at(time):
        centre = 2 * jnp.sin(0.05 * time + jnp.arange(6.0))
        return Problem(lambda x: sphere((x - centre) @ slant), [-5] * 6, [5] * 6)

    def misses(key, start_from, x0):
        def tick(state, time):
            own_key = jax.random.fold_in(key, time.astype(int))
            state = searched(method.init(own_key, at(time), start_from(state)), at(time), method)
            return state, state.fun

        return jax.lax.scan(tick, method.init(key, at(0.0), x0), jnp.arange(30.0))[1][10:]

    keys = jax.random.split(KEY, 6)
    carried = jax.vmap(lambda key: misses(key, lambda state: state, x0))(keys)
    plain = jax.vmap(lambda key: misses(key, lambda state: state.x, np.zeros(6)))(keys)
    assert np.mean(carried) < np.mean(plain) / 4


def test_a_state_of_another_method_is_refused():
    problem = Problem(sphere, [0], [1])
    with pytest.raises(ValueError, match="not a state of this PSS"):
        PSS().init(KEY, problem, x0=Islands([PSS(), PSS()]).init(KEY, problem))


def test_a_state_can_be_donated():
    lower = jnp.full(3, -1.0)
    problem, method = Problem(sphere, lower, -lower, constraints=jnp.sum), PSS(5, 5)
    step = jax.jit(lambda state: pss_step(state, problem, method), donate_argnums=0)
    assert step(step(method.init(KEY, problem, x0=lower))).generation == 2
    assert np.all(lower == -1)


def test_the_first_best_point_is_the_middle_of_the_box():
    problem = Problem(sphere, [0, 1, 0], [4, 100, 2], log=[False, True, False], step=[0, 0, 1])
    np.testing.assert_allclose(PSS().init(KEY, problem).x, [2, 10, 1])


def test_a_faulty_method_is_refused():
    @pytree
    class Mirrored(PSS):
        def propose(self, state, draws):
            return jnp.tile(super().propose(state, draws), (2, 1))

    class Undecorated(PSS):
        pass

    problem = Problem(sphere, [0], [1])
    with pytest.raises(ValueError, match=r"Mirrored.propose .* \(30, 1\), got \(60, 1\)"):
        pss_run(KEY, problem, Mirrored())
    for method in Undecorated(), Islands([PSS(), Undecorated()]):
        with pytest.raises(TypeError, match=r"Undecorated with @.*pytree"):
            pss_run(KEY, problem, method)
