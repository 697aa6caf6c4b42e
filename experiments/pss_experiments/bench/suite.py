"""Median errors on the functions of CEC2017 or CEC2022, for our methods and for the peers."""

import functools
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

import pss_functions
from pss_jax import Problem, Record, sweep
from pss_jax.extend import Method

from ..stats import SOLVED
from .ask_and_tell import least_errors
from .black_boxes import BlackBox
from .cec_peers import PEERS, function_of, peer_error
from .kept import kept


class Suite(NamedTuple):
    dim: int
    numbers: tuple[int, ...] = (1, *range(3, 31))  # F2 was withdrawn
    budget: int = 30_030
    runs: int = 15
    year: int = 2017

    def ours(self, method: Method) -> np.ndarray:
        """Give a median for each function."""
        method, medians = method.with_budget(self.budget), []
        if self.year != 2017:  # of which there is no JAX version
            boxes = [self._box(number) for number in self.numbers for _ in range(self.runs)]
            errors = least_errors(method, boxes, range(len(boxes))).reshape(-1, self.runs)
            return _resolved(list(np.median(errors, axis=1)))
        for problem in _as_one_function(self.numbers, self.dim):
            options: dict[str, Any] = {"runs": self.runs, "record": Record(history=False)}
            medians.append(np.median(sweep(jax.random.key(0), problem, method, **options).fun))
        return _resolved(medians)

    def peers(self, keep: Path | None) -> np.ndarray:
        """Give a row for each function and a column for each peer, working on every core."""
        import loky

        jobs, medians = list(itertools.product(self.numbers, PEERS)), []
        progress = tqdm(total=len(jobs), unit="cell", disable=None, delay=2, leave=False)
        with loky.ProcessPoolExecutor() as pool, progress as bar:
            for errors in pool.map(functools.partial(self._peer_errors, keep), jobs):
                medians.append(np.median(errors))
                bar.update(1)
        return _resolved(medians).reshape(len(self.numbers), -1)

    def _box(self, number: int) -> BlackBox:
        (function, least), edge = function_of(self.year, number, self.dim), np.full(self.dim, 100.0)
        return BlackBox(lambda x: function([x.tolist()])[0], -edge, edge, least, edge < 0)

    def _peer_errors(self, keep: Path | None, job: tuple[int, str]) -> list[float]:
        number, peer = job
        name = f"{peer}-f{number}-n{self.dim}-b{self.budget}-r{self.runs}"
        name += "" if self.year == 2017 else f"-{self.year}"
        run = functools.partial(peer_error, peer, number, self.dim, self.budget, year=self.year)
        return kept(keep, name, lambda: [run(seed) for seed in range(1, self.runs + 1)])


def _resolved(errors: list[Any]) -> np.ndarray:
    """Round to 1e-8 and four digits, so that two methods that reach one optimum tie."""
    multiples = np.maximum(np.round(np.divide(errors, SOLVED)), 1)
    return np.array([float(f"{multiple * SOLVED:.4g}") for multiple in multiples])


@functools.cache
def _as_one_function(numbers: tuple[int, ...], dim: int) -> list[Problem]:
    """Choose the function by `args`, so that a method is compiled once and not 29 times."""
    problems = [pss_functions.get(f"cec2017_f{number}", dim) for number in numbers]

    def chosen(x: Array, index: Array, problems: list[Problem]) -> Array:
        return jax.lax.switch(index, [problem.__call__ for problem in problems], x)

    box = problems[0].lower, problems[0].upper
    return [Problem(chosen, *box, args=(index, problems)) for index in range(len(numbers))]
