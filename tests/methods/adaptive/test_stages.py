"""Each stage of AdaptivePSS alone, beside the library that is made for its job."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from helpers import KEY, minimax_fit
from pss_jax import AdaptivePSS, Problem, sweep
from pss_jax._methods.adaptive.evolution.stage import Evolution
from pss_jax._methods.adaptive.lineup import Lineup
from pss_jax._methods.adaptive.surrogate.stage import Surrogate
from pss_jax.extend import pytree, static

ELLIPSE = stats.ortho_group.rvs(6, random_state=0) * np.geomspace(1, 300, 6)[:, None]


@pytree
class Only(AdaptivePSS):
    lineup: Lineup = static(default=Lineup(False, None))

    def _lineup(self, space):
        return self.lineup


def alone(rows, generations, descends=False, explorer=None):
    """The redraws keep the rows that no other stage wants."""
    return Only(rows * generations, rows, lineup=Lineup(descends, explorer))


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def ellipsoid(x):
    return ((ELLIPSE @ (x - 1.3)) ** 2).sum()


def calls_to_reach(target, problem, stage, **options):
    runs = jax.device_get(sweep(KEY, problem, stage, runs=5, target=target, **options))
    assert np.all(runs.fun <= target)
    return np.median(runs.nfev)


def test_a_descent_between_walls_keeps_up_with_l_bfgs_b():
    x0, box = np.full(6, -1.5), [(-2, 0.7)] * 6
    peer = optimize.minimize(rosenbrock, x0, method="L-BFGS-B", bounds=box, tol=1e-12)
    problem = Problem(rosenbrock, *np.transpose(box))
    assert calls_to_reach(peer.fun + 1e-8, problem, alone(8, 200, True), x0=x0) < 3 * peer.nfev


def test_a_descent_follows_kinks():
    basis, wanted, least = minimax_fit(10)
    problem = Problem(lambda c: jnp.max(abs(basis @ c - wanted)), [-2] * 10, [2] * 10)
    runs = sweep(KEY, problem, alone(12, 400, True), runs=20)
    assert np.median(runs.fun) < 1.001 * least


def test_a_descent_with_constraints_keeps_up_with_slsqp():
    """Hock and Schittkowski's problem 71."""

    def cost(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    x0, product, sphere = [1, 5, 5, 1], lambda x: x.prod() - 25, lambda x: x @ x - 40
    rules = [{"type": "ineq", "fun": product}, {"type": "eq", "fun": sphere}]
    peer = optimize.minimize(cost, x0, bounds=[(1, 5)] * 4, constraints=rules, tol=1e-10)
    problem = Problem(cost, [1] * 4, [5] * 4, constraints=lambda x: -product(x), equalities=sphere)
    assert calls_to_reach(peer.fun, problem, alone(6, 100, True), x0=x0) < 3 * peer.nfev


def test_evolution_keeps_up_with_cma_es():
    with warnings.catch_warnings(action="ignore"):
        cma = pytest.importorskip("cma")
        options = {"bounds": [-5, 5], "ftarget": 1e-8, "popsize": 12, "verbose": -9, "verb_log": 0}
        peers = [cma.fmin2(ellipsoid, np.zeros(6), 3, options | {"seed": s}) for s in (1, 2, 3)]
    theirs = np.median([strategy.countevals for _, strategy in peers])
    hurried = alone(
        12, 200, explorer=Evolution
    )  # so short that it takes whole steps, as CMA-ES does
    ours = calls_to_reach(1e-8, Problem(ellipsoid, [-5] * 6, [5] * 6), hurried)
    assert ours < 1.5 * theirs


def test_the_surrogate_keeps_up_with_cobyqa():
    options = {"f_target": 1e-8, "final_tr_radius": 1e-10}
    box = [(-5, 5)] * 6
    peer = optimize.minimize(ellipsoid, np.zeros(6), method="COBYQA", bounds=box, options=options)
    ours = calls_to_reach(
        1e-8, Problem(ellipsoid, *np.transpose(box)), alone(6, 100, explorer=Surrogate)
    )
    assert ours < peer.nfev


def test_redraws_find_each_variables_best_basin():
    def ripples(x):
        return jnp.sum((x - 1.3) ** 2 + 20 * jnp.sin(np.pi * (x - 1.3)) ** 2)

    runs = sweep(KEY, Problem(ripples, [-5] * 5, [5] * 5), alone(5, 400), runs=5)
    np.testing.assert_allclose(runs.x, 1.3, atol=0.05)
