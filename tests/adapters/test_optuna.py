"""The samplers, against Optuna itself."""

import pickle

import jax
import numpy as np
import optuna
import pytest
from optuna import pruners
from optuna.testing import pytest_samplers as optunas
from scipy import stats

from pss_jax import AdaptivePSS, Problem
from pss_jax.adapters._optuna_search import tickets_of
from pss_jax.adapters.optuna import AdaptivePSSSampler, PSSSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)
TRIALS = 240
both = pytest.mark.parametrize("kind", [PSSSampler, AdaptivePSSSampler])


class TestPSSSampler(optunas.BasicSamplerTestCase, optunas.SingleOnlySamplerTestCase):
    @pytest.fixture
    def sampler(self):
        return PSSSampler


class TestAdaptivePSSSampler(
    optunas.BasicSamplerTestCase, optunas.RelativeSamplerTestCase, optunas.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        # A wide batch spares compiling `tell` for each of these spaces; the tests below call it.
        return lambda: AdaptivePSSSampler(batch=12)


def mixed(trial):
    """Has its least value, 0, on a slanted ridge. All tests share it, and so share one program."""
    x, rate = trial.suggest_float("x", -5, 5), trial.suggest_float("rate", 1e-5, 1, log=True)
    layers = trial.suggest_int("layers", 1, 9)
    kind = trial.suggest_categorical("kind", ["a", None, "c"])
    ridge = x - 1, np.log10(rate) + 3
    return sum(ridge) ** 2 + 30 * (ridge[0] - ridge[1]) ** 2 + (layers - 3) ** 2 + bool(kind)


def searched(objective=mixed, seed=0, trials=TRIALS, n_jobs=1, **options):
    study = optuna.create_study(sampler=AdaptivePSSSampler(TRIALS, seed=seed), **options)
    study.optimize(objective, n_trials=trials, n_jobs=n_jobs)
    return study


def params(study):
    return [trial.params for trial in study.trials]


def test_the_trials_are_the_candidates_of_adaptive_pss():
    def hill(trial):
        return -sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "xy")

    study = searched(hill, direction="maximize")
    method = AdaptivePSS(TRIALS)
    tried = np.array([[trial["x"], trial["y"]] for trial in params(study)])
    # The first trial shows the sampler the space, and then joins generation 0 as its last.
    tried[: method.population] = np.roll(tried[: method.population], -1, axis=0)
    key = jax.random.key(tickets_of(study.trials)[1].plan.seed)
    state, tell = method.init(key, Problem(None, [-5, -5], [5, 5])), jax.jit(method.tell)
    for generation, x in enumerate(tried.reshape(-1, method.population, 2)[:8]):
        rows = slice(None if generation else -1)
        np.testing.assert_allclose(x[rows], method.ask(state)[rows], atol=1e-6)
        state = tell(state, x, ((x - 1) ** 2).sum(axis=1))
    assert study.best_value > -1e-3


def test_earlier_trials_all_count_and_none_is_repeated():
    def slanted(trial, edge):
        x, y, z = (trial.suggest_float(name, -edge, edge) for name in "xyz")
        return (x + y - 1) ** 2 + 5 * (x - y) ** 2 + (z + x) ** 2

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(lambda trial: slanted(trial, 6), n_trials=80)  # some lie outside today's ranges
    study.optimize(lambda trial: slanted(trial, 6) * np.nan, n_trials=2)
    study.sampler = AdaptivePSSSampler(104, seed=0)
    study.optimize(lambda trial: slanted(trial, 5), n_trials=22)
    assert study.best_value < 1e-3
    assert not any(given in params(study)[:82] for given in params(study)[82:])


def test_a_stored_study_resumes_as_if_it_had_never_stopped(tmp_path):
    def storage():
        backend = optuna.storages.journal.JournalFileBackend(str(tmp_path / "study.log"))
        return optuna.storages.JournalStorage(backend)

    first = searched(trials=20, storage=storage(), study_name="mine")
    for sampler in AdaptivePSSSampler(), pickle.loads(pickle.dumps(first.sampler)):
        study = optuna.load_study(study_name="mine", storage=storage(), sampler=sampler)
        study.optimize(mixed, n_trials=10)
    assert params(study) == params(searched(trials=40))


def test_trials_that_fail_hang_or_are_given_do_not_stop_the_search():
    study = searched(trials=1)
    for number in range(1, TRIALS + 20):  # and past the plan's end
        if number % 31 == 0:
            study.enqueue_trial({"x": 4.0})
        trial = study.ask()
        if number % 17 == 0:
            trial.suggest_float("x", -5, 5)
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        elif (value := mixed(trial)) is not None and number % 13:
            study.tell(trial, value)
    assert typical(study.trials[TRIALS - 60 : TRIALS]) < typical(study.trials[:12]) / 30


def typical(trials):
    whole = [trial.params for trial in trials if len(trial.params) == 4]
    return np.median([mixed(optuna.trial.FixedTrial(given)) for given in whole])


def test_parallel_workers_share_one_search():
    study = searched(trials=1)
    for _ in range(TRIALS // 8):
        running = [(trial, mixed(trial)) for trial in (study.ask() for _ in range(8))]
        for trial, value in reversed(running):
            study.tell(trial, value)
    assert typical(study.trials[-60:]) < typical(study.trials[:12]) / 30


def test_workers_that_ask_at_the_same_moment_take_different_candidates(monkeypatch):
    study = searched(trials=AdaptivePSS(TRIALS).population)
    seen_by_all = study.get_trials()
    trials = [study.ask() for _ in range(4)]
    monkeypatch.setattr(study, "get_trials", lambda deepcopy: seen_by_all)
    for trial in trials:
        mixed(trial)
    monkeypatch.undo()
    assert len(set(tickets_of(study.trials)[-4:])) == 4


@both
@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize(
    "pruner",
    [
        lambda: pruners.HyperbandPruner(1, 9),
        pruners.MedianPruner,
        pruners.NopPruner,
        lambda: pruners.PatientPruner(pruners.MedianPruner(), 1),
        lambda: pruners.PercentilePruner(25),
        pruners.SuccessiveHalvingPruner,
        lambda: pruners.ThresholdPruner(upper=300),
        pruners.WilcoxonPruner,
    ],
)
def test_the_search_closes_in_under_every_pruner(kind, pruner):
    def training(trial):
        value = mixed(trial)
        for step in range(5):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = optuna.create_study(sampler=kind(TRIALS, seed=0), pruner=pruner(), study_name="fixed")
    study.optimize(training, n_trials=90)
    assert typical(study.trials[-30:]) < 230 / 2  # 230 is the median of blind draws


def test_constraints_are_respected():
    def constrained(trial):
        x, y = (trial.suggest_float(name, -5, 5) for name in "xy")
        trial.set_constraint("line", 2 - x - y)
        return x**2 + y**2

    assert 2 <= searched(constrained).best_value < 2.01


@both
def test_whole_numbers_past_the_precision_of_a_float_stay_in_range(kind):
    study = optuna.create_study(sampler=kind(seed=0))
    study.optimize(lambda trial: -trial.suggest_int("seed", 0, 2**63 - 1), n_trials=5)
    seeds = {trial.params["seed"] for trial in study.trials}
    assert len(seeds) == 5 and all(type(seed) is int and 0 <= seed < 2**63 for seed in seeds)


def tuning(trial):
    rate = trial.suggest_float("rate", 1e-5, 0.3, log=True)
    share = trial.suggest_float("share", 0.1, 0.7, step=0.1)
    layers = trial.suggest_int("layers", 1, 9)
    kind = trial.suggest_categorical("kind", ["wide", None])
    width = trial.suggest_float("width", -1, 1) if kind else 2
    return np.log10(rate / 1e-3) ** 2 + (share - 0.7) ** 2 + (layers - 3) ** 2 + width**2


def test_pss_beats_random_sampling_and_stays_in_range():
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


def test_pss_trials_may_fail_be_pruned_and_finish_out_of_order():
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


def test_trials_copied_from_another_study_are_earlier_trials():
    old = searched(trials=60)
    new = optuna.create_study(sampler=AdaptivePSSSampler(TRIALS + 9, seed=1))
    new.add_trials(sorted(old.trials, key=lambda trial: trial.value)[:10])
    new.optimize(mixed, n_trials=30)
    assert [bool(ticket) for ticket in tickets_of(new.trials)] == [False] * 10 + [True] * 30


def test_a_changed_range_begins_a_new_search_and_one_that_keeps_changing_does_not():
    def within(high):
        def objective(trial):
            x = trial.suggest_float("x", 0, high)
            return (x - 7.3) ** 2 + 0 * trial.suggest_float("y", 0, 1 + trial.number)

        return objective

    study = searched(within(5), trials=30)
    study.optimize(within(10), n_trials=100)
    assert len({ticket.plan for ticket in tickets_of(study.trials)[3:]}) == 2
    assert study.best_value < 1e-8
