"""What cannot fit is refused before any work, with advice."""

import numpy as np
import pytest

from helpers import output_of, python
from pss_experiments._solving import Loaded
from pss_jax import PSS, AdaptivePSS, Problem, minimize
from pss_jax._backend import hardware

BOX = [(0, 1)] * 2


@pytest.fixture(autouse=True)
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(hardware, "host_memory", lambda: 16e9)


def never(x):
    raise AssertionError("the search began")


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"bounds": np.broadcast_to([0.0, 1], (10**10, 2))}, "variables than 10,000,000,000"),
        ({"bounds": {"a": (np.broadcast_to(0.0, 10**10), 1)}}, "variables than 10,000,000,000"),
        ({"method": AdaptivePSS(10**9, 10**8)}, "or batch than 100,000,000"),
        ({"method": PSS(10**8, 1)}, "smaller population or batch than 100,000,000"),
        ({"max_evals": 10**9, "record_evaluations": True}, "leave out record_evaluations"),
    ],
)
def test_minimize_names_what_to_lower(options, advice):
    with pytest.raises(ValueError, match=f"GB of memory.*{advice}"):
        minimize(never, **{"bounds": BOX} | options)


def test_a_vast_budget_is_fine_if_something_else_ends_the_run():
    options = {"method": PSS(10, 10**8), "record_evaluations": True, "target": 2}
    assert minimize(lambda x: float(x[0]), BOX, **options).nfev == 10


def test_runs_of_a_python_objective_are_counted():
    with pytest.raises(ValueError, match="ask for fewer runs"):
        Loaded(Problem(never, 0, 1), jit=False).solve(0, PSS(), 10**12, history=False)


def test_a_limit_on_the_address_space_counts():
    run = python("""
        import resource, jax, numpy as np, psutil
        from pss_jax import AdaptivePSS, Problem, minimize, pss_run

        key, size = jax.random.key(0), 10**6
        limit = psutil.Process().memory_info().vms + 10**9
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        problem = Problem(np.sum, np.zeros(size), np.ones(size))
        for search in lambda: minimize(problem), lambda: pss_run(key, problem, AdaptivePSS()):
            try:
                search()
            except ValueError as error:
                print(error)
    """)
    assert output_of(run).count("address space has") == 2
