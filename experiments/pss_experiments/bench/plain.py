"""The yardstick: the paper typed into `scan` and `vmap`, with nothing tuned."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pss_jax import PSS

HALF_WIDTHS = {
    "sphere": 100.0,
    "schwefel": 500.0,
    "rastrigin": 5.12,
    "rosenbrock": 5.12,
    "ackley": 32.768,
    "griewank": 600.0,
    "log and tanh": 10.0,
    "powers": 5.0,
}


def objectives(xp: Any) -> dict[str, Callable[[Any], Any]]:
    """Write the functions as a user would, in NumPy or `jax.numpy`, over the last axis."""

    def rosenbrock(x: Any) -> Any:
        return xp.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1)

    def ackley(x: Any) -> Any:
        bowl = xp.exp(-0.2 * xp.sqrt(xp.mean(x**2, axis=-1)))
        return 20 + xp.e - 20 * bowl - xp.exp(xp.mean(xp.cos(2 * xp.pi * x), axis=-1))

    def griewank(x: Any) -> Any:
        waves = xp.cos(x / xp.sqrt(xp.arange(1.0, x.shape[-1] + 1)))
        return xp.sum(x**2, axis=-1) / 4000 - xp.prod(waves, axis=-1) + 1

    return {
        "sphere": lambda x: xp.sum(x**2, axis=-1),
        "schwefel": lambda x: xp.sum(418.9829 - x * xp.sin(xp.sqrt(abs(x))), axis=-1),
        "rastrigin": lambda x: xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10, axis=-1),
        "rosenbrock": rosenbrock,
        "ackley": ackley,
        "griewank": griewank,
        "log and tanh": lambda x: xp.sum(xp.log(1 + x**2) + xp.tanh(x) ** 2, axis=-1),
        "powers": lambda x: xp.sum(abs(x) ** 1.5 * xp.exp(-0.01 * x**2), axis=-1),
    }


def plain_pss(
    key: Array, objective: Callable[[Array], Array], lower: Array, upper: Array, method: PSS
) -> Array:
    """Return the best value of one run."""
    shape, alpha, gamma = (method.population, len(lower)), method.alpha, method.iterations
    lower, upper = lower[None], upper[None]

    def leader(x: Array) -> tuple[Array, Array]:
        values = jax.vmap(objective)(x)
        return x[jnp.argmin(values)][None], jnp.min(values)

    def step(carry: tuple[Array, ...], drawn: tuple[Array, Array]) -> tuple[Any, Array]:
        (best, value, eta, improved), (key, i) = carry, drawn
        eta = jnp.where(improved, (1 - alpha) * (1 - i / gamma) * (upper - lower) / 2, eta)
        choice, position = jax.random.split(key)
        near = jax.random.uniform(choice, shape) < alpha
        low = jnp.where(near, jnp.maximum(best - eta, lower), lower)
        high = jnp.where(near, jnp.minimum(best + eta, upper), upper)
        x, new = leader(low + jax.random.uniform(position, shape) * (high - low))
        improved = new < value
        value = jnp.where(improved, new, value)
        return (jnp.where(improved, x, best), value, eta, improved), value

    keys = jax.random.split(key, gamma + 1)
    first = leader(lower + jax.random.uniform(keys[0], shape) * (upper - lower))
    start = *first, upper - lower, jnp.array(True)
    return jax.lax.scan(step, start, (keys[1:], jnp.arange(1.0, gamma + 1)))[1][-1]
