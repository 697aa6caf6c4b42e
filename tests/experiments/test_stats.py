import math

import numpy as np
import pytest

from pss_experiments import stats


def test_a_summary_covers_the_successful_runs_in_the_users_direction():
    values, success = [1, 2, 6, np.inf], [True, True, True, False]
    assert stats.summarise(values, success) == pytest.approx((1, 2, 3, math.sqrt(7), 6, 0.75))
    assert stats.summarise(values, success, maximize=True)[::4] == (6, 1)
    assert stats.summarise([np.inf], [False]) == (None,) * 5 + (0,)
    assert stats.summarise([1e-200, 3e-200], [1, 1]).std / 1e-200 == pytest.approx(math.sqrt(2))


def test_the_rank_sum_of_separate_samples_is_the_exact_tail():
    assert stats.rank_sum([1, 2, 3, 4], [5, 6, 7]) == pytest.approx((2 / math.comb(7, 3), 1))
    assert stats.rank_sum([0, 0], [0, 0]) == (1, 0.5)


def test_holm_rejects_what_the_step_down_procedure_does():
    for p in np.random.default_rng(0).random((200, 5)) ** 4:
        rejected = np.zeros(5, bool)
        for done, index in enumerate(np.argsort(p)):
            if p[index] > 0.05 / (5 - done):
                break
            rejected[index] = True
        np.testing.assert_array_equal(stats.holm(p) <= 0.05, rejected)


def test_ties_share_their_ranks():
    np.testing.assert_array_equal(stats.mean_ranks([[1, 1, 5], [3, 2, 1]]), [2.25, 1.75, 2])


def test_a_tiny_p_survives_float32_values():
    a, b = np.arange(1000, dtype="float32"), np.arange(400, 1400, dtype="float32")
    assert 0 < stats.rank_sum(a, b)[0] == stats.rank_sum(a.tolist(), b.tolist())[0] < 1e-100
