"""The standard objectives, each of one vector.

Some are rearranged so that they do not cancel near the optimum, which matters in float32.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def positions(x: Array) -> Array:
    """Count the variables from 1."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def sin_pi_squared(x: Array) -> Array:
    """Compute sin² πx, which is then exactly 0 at every whole number."""
    return jnp.sin(math.pi * (x - jnp.round(x))) ** 2


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def sum_squares(x: Array) -> Array:
    return jnp.sum(positions(x) * x**2)


def chung_reynolds(x: Array) -> Array:
    return sphere(x) ** 2


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(abs(x))


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(abs(x)) + jnp.prod(abs(x))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def trid(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


def zakharov(x: Array) -> Array:
    weighted = jnp.sum(positions(x) * x) / 2
    return sphere(x) + weighted**2 + weighted**4


def griewank(x: Array) -> Array:
    return sphere(x) / 4000 + (1 - jnp.prod(jnp.cos(x * lax.rsqrt(positions(x)))))


def ackley(x: Array) -> Array:
    bowl = jnp.expm1(-0.2 * jnp.sqrt(sphere(x) / x.size))
    # cos 2πx = 1 - 2 sin² πx
    ripple = jnp.expm1(-2 * jnp.mean(sin_pi_squared(x)))
    return -20 * bowl - math.e * ripple


def schwefel(x: Array) -> Array:
    return jnp.sum(418.9829 - x * jnp.sin(jnp.sqrt(abs(x))))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 20 * sin_pi_squared(x))


def michalewicz(x: Array) -> Array:
    return -jnp.sum(jnp.sin(x) * sin_pi_squared(positions(x) * (x / math.pi) ** 2) ** 10)


def shubert(x: Array) -> Array:
    j = jnp.arange(1, 6, dtype=x.dtype)[:, None]
    return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[None] + j), axis=0))


def de_jong_5(x: Array) -> Array:
    holes = jnp.asarray(16 * (np.stack(np.divmod(np.arange(25), 5))[::-1] - 2), x.dtype)
    depths = positions(holes[0]) + jnp.sum((x[:, None] - holes) ** 6, axis=0)
    return 1 / (0.002 + jnp.sum(1 / depths))


def six_hump_camel(x: Array) -> Array:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def goldstein_price(x: Array) -> Array:
    s, d = x[0] + x[1], 2 * x[0] - 3 * x[1] - 3
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (3 + d**2 * (36 + 20 * d + 3 * d**2))


def hartmann_3(x: Array) -> Array:
    depth = jnp.asarray([1, 1.2, 3, 3.2], x.dtype)
    rate = jnp.asarray([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]], x.dtype)
    centre = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    offset = x[None] - jnp.asarray(centre, x.dtype) / 1e4
    return -jnp.sum(depth * jnp.exp(-jnp.sum(rate * offset**2, axis=1)))


def easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-sphere(x - math.pi))
