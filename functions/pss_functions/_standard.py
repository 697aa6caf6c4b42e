"""Boxes, optima and shifted forms of the standard functions."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from pss_jax import Problem

from . import _formulas as f
from ._entry import Entry, Optimum

Formula = Callable[[Array], Array]
Layout = Callable[[int], tuple[float, float, Optimum]]  # from a dimension to box and optimum

# Outside its box each of these falls below its optimum, so its shifted form wraps round.
_WRAPPED = f.schwefel, f.michalewicz


def _build(
    formula: Formula, layout: Layout, dim: int, shifted: bool = False
) -> tuple[Problem, Optimum]:
    low, high, optimum = layout(dim)
    lower, upper = np.full(dim, float(low)), np.full(dim, float(high))
    if not shifted:
        return Problem(formula, lower, upper), optimum
    # Multiples of the golden ratio spread the new optimum over the inner 80% of the box.
    moved = low + (high - low) * (0.1 + 0.8 * (np.arange(1, dim + 1) * (math.sqrt(5) - 1) / 2 % 1))
    args = moved - optimum.x, float(low), float(high)
    return Problem(_shifted(formula), lower, upper, args=args), optimum._replace(x=moved)


@functools.cache  # one function object for each, or every `get` would compile anew
def _shifted(formula: Formula) -> Callable[..., Array]:
    def shifted(x: Array, shift: Array, low: float, high: float) -> Array:
        x = jnp.asarray(x)
        x = x - jnp.asarray(shift, x.dtype)
        if formula in _WRAPPED:
            x = jnp.where(x < low, x + (high - low), jnp.where(x > high, x - (high - low), x))
        return formula(x)

    return shifted


def _scalable(formula: Formula, layout: Layout, default_dim: int = 30, least: int = 1) -> Entry:
    build = functools.partial(_build, formula, layout)
    return Entry(build, default_dim, f"{least} or more", lambda n: n >= least, ("shifted",))


def _fixed(formula: Formula, low: float, high: float, value: float, x: list[float]) -> Entry:
    build = functools.partial(_build, formula, lambda _: (low, high, Optimum(value, np.array(x))))
    return Entry(build, len(x), str(len(x)), lambda n: n == len(x), ("shifted",))


def _uniform(low: float, high: float, at: float = 0.0, value_per_variable: float = 0.0) -> Layout:
    return lambda n: (low, high, Optimum(n * value_per_variable, np.full(n, at)))


def _trid(n: int) -> tuple[float, float, Optimum]:
    i = np.arange(1.0, n + 1)
    return -(n**2), n**2, Optimum(-n * (n + 4) * (n - 1) / 6, i * (n + 1 - i))


def _michalewicz(n: int) -> tuple[float, float, Optimum]:
    """Each variable is on its own: take its ridge nearest to π/2, and climb by golden section."""
    i = np.arange(1, n + 1)[:, None]

    def height(x: np.ndarray) -> np.ndarray:
        return np.sin(x) * np.sin(i * x**2 / np.pi) ** 20

    ridges = np.clip(i // 4 + np.arange(-1, 2), 0, i - 1)
    a, b = np.pi * np.sqrt(ridges / i), np.pi * np.sqrt((ridges + 1) / i)
    for _ in range(50):
        left, right = a + 0.382 * (b - a), b - 0.382 * (b - a)
        a, b = np.where(height(left) < height(right), (left, b), (a, right))
    best = a[np.arange(n), height(a).argmax(axis=1)]
    return 0, math.pi, Optimum(-float(height(best[:, None]).sum()), best)


ENTRIES = {
    "sphere": _scalable(f.sphere, _uniform(-100, 100)),
    "sum_squares": _scalable(f.sum_squares, _uniform(-10, 10)),
    "chung_reynolds": _scalable(f.chung_reynolds, _uniform(-100, 100)),
    "schwefel_2_21": _scalable(f.schwefel_2_21, _uniform(-100, 100)),
    "schwefel_2_22": _scalable(f.schwefel_2_22, _uniform(-10, 10)),
    "rosenbrock": _scalable(f.rosenbrock, _uniform(-5.12, 5.12, at=1.0), least=2),
    "trid": _scalable(f.trid, _trid, default_dim=6, least=2),
    "zakharov": _scalable(f.zakharov, _uniform(-5, 10)),
    "griewank": _scalable(f.griewank, _uniform(-600, 600)),
    "ackley": _scalable(f.ackley, _uniform(-32.768, 32.768)),
    # The customary 418.9829 is rounded, so the least value is not quite 0.
    "schwefel": _scalable(f.schwefel, _uniform(-500, 500, 420.968746359982, 1.27275662937e-5)),
    "rastrigin": _scalable(f.rastrigin, _uniform(-5.12, 5.12)),
    "michalewicz": _scalable(f.michalewicz, _michalewicz, default_dim=10),
    "shubert": _fixed(f.shubert, -5.12, 5.12, -186.7309088310239, [-1.42512843, -0.8003211]),
    "de_jong_5": _fixed(f.de_jong_5, -65.536, 65.536, 0.99800383779445, [-31.97833, -31.97833]),
    "six_hump_camel": _fixed(f.six_hump_camel, -5, 5, -1.031628453489877, [0.08984201, -0.7126564]),
    "goldstein_price": _fixed(f.goldstein_price, -2, 2, 3.0, [0.0, -1.0]),
    "hartmann_3": _fixed(f.hartmann_3, 0, 1, -3.86277978733266, [0.1145889, 0.5556489, 0.852547]),
    "easom": _fixed(f.easom, -100, 100, -1.0, [math.pi, math.pi]),
}
