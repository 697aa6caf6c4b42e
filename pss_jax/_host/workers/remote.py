"""An evaluation in another process, which must compute what this one would."""

import dataclasses
import functools
import random
import sys
import uuid
from typing import Any

import jax
import numpy as np

from ..calls import Calls
from ..evaluator import Points
from ..settings import plain
from . import modules

# An evaluation's fields; the cause of its failure; the names of the settings that differ there; or
# what a child process has raised. A task's list of them may end early, after any but the first.
Answer = tuple[Any, ...] | str | list[str] | BaseException


class Task:
    """Evaluates points on the user's workers. Where it is pickled, a `Remote` arrives."""

    def __init__(self, calls: Calls):
        self._calls, self.run = calls, uuid.uuid4().hex
        self._config = {name: plain(value) for name, value in jax.config.values.items()}

    def __call__(self, points: Points) -> list[Answer]:
        with self._calls.as_called():
            return [tuple(self._calls.real(x[None], number)[0]) for number, x in points.items()]

    def __reduce__(self) -> Any:
        return Remote, tuple(vars(self._remote).values())

    def __dask_tokenize__(self) -> str:
        """Spare Dask from hashing the user's functions, which is slow and can fail."""
        return self.run

    def settle(self, names: list[str]) -> None:
        """A pool's initializer may have given each worker its own value, so none is assigned."""
        raise ValueError(
            f"{', '.join(names)}: not the same in the workers as here, so they would compute"
            " another function. Pass such settings in args, set them in the pool's initializer, or"
            " use workers=N, which carries them over. One that each worker fills must be None here."
        )

    @functools.cached_property
    def _remote(self) -> "Remote":
        found = modules.Search(self._calls.functions, self._calls.arguments)
        expected = {
            name: value
            for name, value in found.settings.items()
            # That is there for each worker to fill, as a cache or a connection is.
            if not (value is None or (isinstance(value, dict | list | set) and not value))
        }
        config = {
            name: value
            for name, value in self._config.items()
            if name.removeprefix("jax_") not in self._calls.settings and not is_of_a_machine(name)
        }
        return Remote.of(self._calls, found, expected, config)


@dataclasses.dataclass
class Remote:
    calls: Calls
    config: dict[str, Any]  # of JAX
    expected: modules.Expected
    generators: list[Any]  # that the functions can reach, or the names of those in modules
    entropy: list[int]

    @classmethod
    def of(
        cls, calls: Calls, found: modules.Search, settings: dict[str, Any], config: dict[str, Any]
    ) -> "Remote":
        device = calls.settings["default_device"]  # which means nothing in another process
        portable = calls.settings | {"default_device": getattr(device, "platform", device)}
        named = [name for name, value in found.settings.items() if modules.is_generator(value)]
        return cls(
            dataclasses.replace(calls, settings=portable),
            config,
            found.expecting(settings),
            [*found.generators, *named],
            list(map(_drawn_from, found.generators)),
        )

    def __call__(self, points: Points) -> list[Answer]:
        return [self.evaluate(number, x) for number, x in points.items()]

    def evaluate(self, number: int, x: np.ndarray) -> Answer:
        configure(self.config)
        if differing := self.expected.differing():
            return differing
        # Copies of a generator would repeat each other's draws.
        for index, generator in enumerate(self.generators):
            found = self.expected.value(generator) if isinstance(generator, str) else generator
            _reseed(found, np.random.SeedSequence([index, number, *self.entropy]))
        with self.calls.as_called():
            return tuple(self.calls.real(x[None], number)[0])


def is_of_a_machine(setting: str) -> bool:
    """Say whether one of JAX's settings is for the user's pool or cluster to choose."""
    return any(word in setting for word in ("device", "platform", "cache"))


def configure(config: dict[str, Any]) -> None:
    """Take over the caller's `jax.config`, if this process has JAX."""
    if config and (jax := sys.modules.get("jax")):
        for name, value in jax.config.values.items():
            if config.get(name, plain(value)) != plain(value):
                jax.config.update(name, config[name])


def _drawn_from(generator: Any) -> int:
    is_raw = isinstance(generator, np.random.BitGenerator)
    return int(generator.random_raw() if is_raw else generator.random() * 2**53)


def _reseed(generator: Any, seeds: np.random.SeedSequence) -> None:
    generator = getattr(generator, "bit_generator", generator)
    if isinstance(generator, np.random.BitGenerator):
        generator.__init__(seeds)  # type: ignore[misc]
    elif isinstance(generator, np.random.RandomState | random.Random):
        generator.seed(int(seeds.generate_state(1)[0]))
