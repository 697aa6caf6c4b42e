"""The suite's problems, as entries of the catalogue."""

import functools
import os

import numpy as np

from pss_jax import Problem

from .._entry import Entry, Optimum
from .data import find_folder, load
from .suite import is_permuted, objective


def _build(
    number: int, dim: int, bias: bool = False, data: str | os.PathLike[str] | None = None
) -> tuple[Problem, Optimum]:
    shifts, matrices = load(find_folder(data), number, dim)
    offset = 100.0 * number if bias else 0.0
    box = np.full(dim, 100.0)
    problem = Problem(objective(number), -box, box, args=(shifts, matrices, offset))
    # Levy's function is least where the rotated point is all ones, not at the shift.
    x = shifts[0] + (np.linalg.solve(matrices[0], np.ones(dim)) if number == 9 else 0)
    return problem, Optimum(offset, x)


def _entry(number: int) -> Entry:
    """Allow the dimensions that the organisers published data for."""
    dims = [10, 20, 30, 50, 100] if number == 20 else [10, 30, 50, 100]
    if not is_permuted(number):
        dims = [2, 10, 20, 30, 50, 100]
    words = ", ".join(map(str, dims[:-1])) + " or 100"
    return Entry(functools.partial(_build, number), 30, words, dims.__contains__, ("bias", "data"))


ENTRIES = {f"cec2017_f{number}": _entry(number) for number in range(1, 31)}
