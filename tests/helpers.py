"""What several test modules share."""

import contextlib
import inspect
import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from pss_experiments import baselines
from pss_experiments._methods import EXPORTED
from pss_jax import PSS, Record

KEY = jax.random.key(0)
EVERYTHING = Record(populations=True, regions=True)


_ARGUMENTS = {
    "StagedPSS": [[(40, 10), (20, 40)]],
    "Sequential": [[PSS(20, 29, sampler="lhs"), baselines.PSO(20, 29)]],
    "Islands": [[PSS(10, 59, sampler="sobol"), PSS(10, 59, 0.7)], 5],
}


def _at_1200_evaluations(name, kind):
    if name in _ARGUMENTS:
        return kind(*_ARGUMENTS[name])
    method = kind()
    if "population" in inspect.signature(kind).parameters:
        method = kind(population=min(method.population, 20))
    return method.with_budget(1200)


METHODS = {name: _at_1200_evaluations(name, kind) for name, kind in EXPORTED.items()}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def sphere(x, centre=0.0):
    return jnp.sum((x - centre) ** 2)


def rounded(values, bits):
    mantissa, exponent = jnp.frexp(values)
    return jnp.ldexp(jnp.round(mantissa * 2**bits) / 2**bits, exponent)


def minimax_fit(n):
    """Give n polynomials, the values to fit them to, and the least worst error."""
    t, ones = np.linspace(-1, 1, 41), np.ones((41, 1))
    basis, wanted = np.polynomial.chebyshev.chebvander(t, n - 1), abs(t - 0.2)
    rows, limits = np.block([[basis, -ones], [-basis, -ones]]), np.r_[wanted, -wanted]
    return basis, wanted, linprog(np.eye(n + 1)[n], rows, limits, bounds=(-2, 2)).fun


def row(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def python(code, *arguments, **variables):
    """Start a fresh interpreter, with further environment variables."""
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | variables,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
