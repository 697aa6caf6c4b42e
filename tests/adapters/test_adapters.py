"""Each adapter, against the real library."""

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pytest
import scipy.optimize
from scipy import stats

from helpers import KEY
from pss_jax import PSS, Problem, Status, sweep
from pss_jax.adapters import evosax
from pss_jax.adapters.optuna import PSSSampler
from pss_jax.adapters.scipy import pss


def test_scipy_hands_over_args_bounds_constraints_and_the_callback():
    seen = []
    options = {
        "fun": lambda x, c: ((x - c) ** 2).sum(),
        "x0": [4, 4],
        "args": (1,),
        "bounds": scipy.optimize.Bounds(-5, 5),
        "constraints": {"type": "ineq", "fun": lambda x: x[0] - 2},
    }
    result = scipy.optimize.minimize(
        **options, method=pss, callback=seen.append, options={"maxfev": 6000}
    )
    np.testing.assert_allclose(result.x, scipy.optimize.minimize(**options).x, atol=1e-4)
    assert (result.nfev, len(seen)) == (6000, result.nit + 1)


def test_scipy_mistakes_are_named():
    with pytest.raises(ValueError, match="bounds are required"):
        scipy.optimize.minimize(abs, [0], method=pss)
    options = {"method": PSS(2, 1), "max_eval": 5}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="did you mean 'max_evals'"):
        result = scipy.optimize.minimize(abs, [0], method=pss, bounds=[(0, 1)], options=options)
    assert result.status == Status.FINISHED


def test_the_evosax_algorithm_ends_where_pss_does():
    def loss(x):
        return jnp.sum((x["w"] - 0.5) ** 2) + x["b"] ** 2

    template = {"w": jnp.zeros(9), "b": jnp.zeros(())}
    method = evosax.PSS(10, template, lower=-1, upper=1)
    params = method.default_params.replace(iterations=150)

    def step(state, key):
        x, state = method.ask(key, state, params)
        state, metrics = method.tell(key, x, jax.vmap(loss)(x), state, params)
        return state, (metrics["best_fitness"], state.eta, abs(x["w"]).max())

    def run(key):
        return jax.lax.scan(step, method.init(key, params), jax.random.split(key, 151))[1]

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        best, eta, extent = jax.device_get(jax.vmap(run)(jax.random.split(KEY, 300)))
    np.testing.assert_array_equal(np.diff(eta) < 0, (np.diff(best) < 0) & (eta[:, :-1] > 0))
    assert extent.max() <= 1
    box = (jax.tree.map(lambda leaf, end=end: leaf + end, template) for end in (-1, 1))
    native = sweep(KEY, Problem(loss, *box), PSS(10, 150), runs=300).fun
    assert stats.ks_2samp(best[:, -1], native).pvalue > 1e-3


def tuning(trial):
    rate = trial.suggest_float("rate", 1e-5, 0.3, log=True)
    share = trial.suggest_float("share", 0.1, 0.7, step=0.1)
    layers = trial.suggest_int("layers", 1, 9)
    kind = trial.suggest_categorical("kind", ["wide", None])
    width = trial.suggest_float("width", -1, 1) if kind else 2
    return np.log10(rate / 1e-3) ** 2 + (share - 0.7) ** 2 + (layers - 3) ** 2 + width**2


def test_optuna_beats_random_sampling_and_stays_in_range():
    def tuned(sampler):
        study = optuna.create_study(sampler=sampler)
        study.optimize(tuning, n_trials=120)
        for trial in study.trials:
            for name, allowed in trial.distributions.items():
                assert allowed._contains(allowed.to_internal_repr(trial.params[name]))
        return study.best_value

    ours = [tuned(PSSSampler(120, seed=seed)) for seed in range(5)]
    chance = [tuned(optuna.samplers.RandomSampler(seed)) for seed in range(5)]
    assert np.median(ours) < np.median(chance) / 2
    assert tuned(PSSSampler(120, seed=0)) == ours[0]


def test_optuna_trials_may_fail_be_pruned_and_finish_out_of_order():
    study = optuna.create_study(direction="maximize", sampler=PSSSampler(120, seed=0))
    failed, pruned = optuna.trial.TrialState.FAIL, optuna.trial.TrialState.PRUNED
    for batch in range(20):
        trials = [study.ask() for _ in range(6)]
        values = [-((trial.suggest_float("x", -5, 5) - 2) ** 2) for trial in trials]
        for index in 5, 2, 0, 3, 1, 4:
            if batch < 3 or index < 2:
                study.tell(trials[index], state=failed if index % 2 else pruned)
            else:
                study.tell(trials[index], values[index])
    # The region reaches at most 1.5 from the best. Blind draws would land there 30% of the time.
    near = sum(abs(trial.params["x"] - 2) < 1.5 for trial in study.trials[-60:])
    assert stats.binomtest(near, 60, 0.3, "greater").pvalue < 1e-6


def test_optuna_with_several_objectives_is_refused():
    study = optuna.create_study(directions=["minimize"] * 2, sampler=PSSSampler())
    with pytest.raises(ValueError, match="single-objective"):
        study.optimize(lambda trial: (trial.suggest_float("x", 0, 1), 0), n_trials=1)
