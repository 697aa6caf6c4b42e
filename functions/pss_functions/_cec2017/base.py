"""CEC2017's base functions. Each applies its own scale to the vector that it is given."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _formulas as standard
from .._formulas import ackley, positions, sin_pi_squared, sphere, zakharov

__all__ = ["ackley", "zakharov"]  # the same as the standard ones


def _weighted_squares(z: Array, weights: np.ndarray) -> Array:
    return jnp.sum(jnp.asarray(weights, z.dtype) * z**2)


def cigar(z: Array) -> Array:
    return _weighted_squares(z, np.where(np.arange(z.size) == 0, 1, 1e6))


def discus(z: Array) -> Array:
    return _weighted_squares(z, np.where(np.arange(z.size) == 0, 1e6, 1))


def elliptic(z: Array) -> Array:
    return _weighted_squares(z, np.logspace(0, 6, z.size))


def powers(z: Array) -> Array:
    return jnp.sum(abs(z) ** positions(z))


def _valley(a: Array, b: Array) -> Array:
    """Rosenbrock's term at (a + 1, b + 1), expanded so that it does not cancel near 0."""
    return 100 * (a * (a + 2) - b) ** 2 + a**2


def rosenbrock(v: Array) -> Array:
    z = 0.02048 * v
    return jnp.sum(_valley(z[:-1], z[1:]))


def rastrigin(v: Array) -> Array:
    return standard.rastrigin(0.0512 * v)


def griewank(v: Array) -> Array:
    return standard.griewank(6 * v)


def schaffer7(z: Array) -> Array:
    square = z[:-1] ** 2 + z[1:] ** 2
    return jnp.mean(jnp.sqrt(jnp.sqrt(square)) * (1 + jnp.sin(50 * square**0.1) ** 2)) ** 2


def levy(z: Array) -> Array:
    w = (z - 1) / 4  # the usual w, less 1
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(math.pi * w[:-1] + 1) ** 2))
    return sin_pi_squared(w[0]) + inner + w[-1] ** 2 * (1 + sin_pi_squared(2 * w[-1]))


def schwefel(v: Array) -> Array:
    w = 10 * v + 420.9687462275036
    beyond = jnp.maximum(abs(w) - 500, 0)
    q = jnp.where(beyond > 0, 500 - (abs(w) - 500 * jnp.floor(abs(w) / 500)), abs(w))
    wave = jnp.where(w < 0, -q, q) * jnp.sin(jnp.sqrt(abs(q)))
    return jnp.sum(418.9828872724338 - wave + beyond**2 * (1e-4 / v.size))


def weierstrass(v: Array) -> Array:
    # As 3^k is odd, cos(2π 3^k (z + ½)) - cos(π 3^k) = 2 sin²(π 3^k z).
    k = np.arange(21)[:, None]
    waves = sin_pi_squared(jnp.asarray(3.0**k, v.dtype) * (0.005 * v)[None])
    return jnp.sum(jnp.asarray(2 * 0.5**k, v.dtype) * waves)


def katsuura(v: Array) -> Array:
    scales = 2.0 ** np.arange(1, 33)[:, None]
    scaled = jnp.asarray(scales, v.dtype) * (0.05 * v)[None]
    teeth = jnp.sum(abs(scaled - jnp.round(scaled)) * jnp.asarray(1 / scales, v.dtype), axis=0)
    log_product = jnp.sum(jnp.log1p(positions(v) * teeth))
    return 10 / v.size**2 * jnp.expm1(10 / v.size**1.2 * log_product)


def _cat_parts(v: Array) -> tuple[Array, Array, Array]:
    """With w = z - 1, r = Σw² and t = Σw, give Σz², Σz and the tail (r/2 + t)/m + ½."""
    z = 0.05 * v
    return sphere(z), jnp.sum(z), sphere(z) / (2 * z.size)


def happycat(v: Array) -> Array:
    squares, total, tail = _cat_parts(v)
    return jnp.sqrt(jnp.sqrt(abs(squares - 2 * total))) + tail


def hgbat(v: Array) -> Array:
    squares, total, tail = _cat_parts(v)
    return jnp.sqrt(abs((squares - total) * (squares - 3 * total + 2 * v.size))) + tail


def griewank_rosenbrock(v: Array) -> Array:
    z = 0.05 * v
    # The terms reach 1e8, where the first part swamps any error in the cosine.
    t = _valley(z, jnp.roll(z, -1))
    return jnp.sum(t**2 / 4000 + (1 - jnp.cos(jnp.minimum(t, 1e7))))


def schaffer6(z: Array) -> Array:
    q = z**2 + jnp.roll(z, -1) ** 2
    return jnp.sum(0.5 + (jnp.sin(jnp.sqrt(q)) ** 2 - 0.5) / (1 + 0.001 * q) ** 2)


def lunacek(t: Array, ripple: Array) -> Array:
    """Take the scaled, sign-flipped point and the vector under the cosines."""
    depth = 1 - 1 / (2 * math.sqrt(t.size + 20) - 8.2)
    second = t.size + depth * sphere(t + (2.5 + math.sqrt(5.25 / depth)))
    return jnp.minimum(sphere(t), second) + 20 * jnp.sum(sin_pi_squared(ripple))
