"""Policy search on gymnax's control tasks, beside evosax's evolution strategies."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pss_jax import AdaptivePSS, Problem, pss_run
from pss_jax.extend import require

from .._tables import markdown
from .timing import Settings

TASKS = "Pendulum-v1", "CartPole-v1", "Acrobot-v1", "MountainCarContinuous-v0"
_HIDDEN, _BOUND, _STEPS, _BATCH, _TEST_EPISODES = 16, 2.0, 200, 100, 200
# Each peer tries each first standard deviation, and its best median counts.
_DEVIATIONS = 0.1, 0.3, 1.0


class Task(NamedTuple):
    episode: Callable[..., Array]  # the return of some weights, with a key
    size: int


def load(name: str) -> Task:
    """Control an environment by a network with two hidden layers."""
    environment, parameters = require("gymnax", "quality").make(name)
    actions = environment.action_space(parameters)
    (inputs,) = environment.observation_space(parameters).shape
    discrete = hasattr(actions, "n")
    widths = inputs, _HIDDEN, _HIDDEN, actions.n if discrete else 1
    shapes = [(before + 1, after) for before, after in itertools.pairwise(widths)]
    ends = np.cumsum([rows * columns for rows, columns in shapes])

    def episode(weights: Array, key: Array) -> Array:
        layers = [
            part.reshape(s) for part, s in zip(jnp.split(weights, ends), shapes, strict=False)
        ]

        def step(carry: Any, key: Array) -> tuple[Any, Array]:
            signal, state, running = carry
            for layer in layers:
                signal = jnp.tanh(jnp.sum(signal[:, None] * layer[:-1], axis=0) + layer[-1])
            action = jnp.argmax(signal) if discrete else signal * actions.high
            seen, state, reward, *ended, _ = environment.step(key, state, action, parameters)
            return (seen, state, running & ~jnp.any(jnp.stack(ended))), jnp.where(
                running, reward, 0
            )

        keys = jax.random.split(key, 1 + _STEPS)
        return jnp.sum(lax.scan(step, (*environment.reset(keys[0], parameters), True), keys[1:])[1])

    return Task(episode, int(ends[-1]))


def ours(task: Task, generations: int, key: Array) -> Array:
    box = np.full(task.size, -_BOUND), np.full(task.size, _BOUND)
    problem = Problem(task.episode, *box, maximize=True, stochastic=True, common_keys=True)
    return pss_run(key, problem, AdaptivePSS(_BATCH * generations, _BATCH)).x


def _peer(name: str, task: Task, generations: int, key: Array, deviation: Array) -> Array:
    """Start at zero weights, without bounds, and hand back the last mean."""
    import optax
    from evosax import algorithms

    mean = jnp.zeros(task.size)
    if name == "Open_ES":
        options = {"optimizer": optax.adam(0.05), "std_schedule": lambda _: deviation}
        strategy = algorithms.Open_ES(_BATCH, mean, **options)
        parameters = strategy.default_params
    else:
        strategy = getattr(algorithms, name)(_BATCH, mean)
        parameters = strategy.default_params.replace(std_init=deviation)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, running, telling = jax.random.split(key, 3)
        weights, state = strategy.ask(asking, state, parameters)
        returns = jax.vmap(task.episode, (0, None))(weights, running)
        return strategy.tell(telling, weights, -returns, state, parameters)[0], None

    keys = jax.random.split(key, 1 + generations)
    return lax.scan(generation, strategy.init(keys[0], mean, parameters), keys[1:])[0].mean


def median_return(task: Task, policies: list[Array]) -> float:
    """Test each policy on the same fresh episodes."""
    keys = jax.random.split(jax.random.key(10**6), _TEST_EPISODES)
    test = jax.jit(jax.vmap(task.episode, (None, 0)))
    return float(np.median([test(weights, keys).mean() for weights in policies]))


def policies(settings: Settings) -> Iterator[str]:
    require("evosax", "quality")
    peers = ["Open_ES"] if settings.quick else ["Open_ES", "SNES", "Sep_CMA_ES"]
    generations, runs = (2, 1) if settings.quick else (100, 3)
    keys, rows = list(map(jax.random.key, range(runs))), []
    for name in TASKS[: 1 if settings.quick else None]:
        task = load(name)
        returns = [median_return(task, [ours(task, generations, key) for key in keys])]
        for peer in peers:
            run = jax.jit(functools.partial(_peer, peer, task, generations))
            tried = ([run(key, deviation) for key in keys] for deviation in _DEVIATIONS)
            returns.append(max(median_return(task, found) for found in tried))
        rows.append([name, str(task.size), *map("{:.0f}".format, returns)])
    yield f"Median return of {runs} runs of {_BATCH * generations:,} episodes."
    yield markdown(["task", "weights", "AdaptivePSS", *peers], rows)
