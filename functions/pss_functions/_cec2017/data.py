"""Read the organisers' data files, which are not part of this package."""

import functools
import importlib.util
import os
from pathlib import Path

import numpy as np

from pss_jax.extend import require

from .._text import read_text
from .suite import components, is_permuted

FOLDER_VARIABLE = "PSS_JAX_CEC2017_DATA"


def find_folder(named: str | os.PathLike[str] | None) -> Path:
    """Take the folder that the user names, or else the copy that minionpy ships."""
    if named := named or os.environ.get(FOLDER_VARIABLE):
        return Path(named).expanduser().resolve()
    # Finding the package is enough, and importing it is slow.
    spec = importlib.util.find_spec("minionpy") or require("minionpy", "cec").__spec__
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "cec_input_data" / "input_data_2017"


@functools.lru_cache(64)
def load(folder: Path, number: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each component's shift and matrix, with any permutation applied to the matrix's rows."""
    count = components(number)
    shifts = _numbers(folder / f"shift_data_{number}.txt", count, dim, by_line=True)
    matrices = _numbers(folder / f"M_{number}_D{dim}.txt", count, dim**2).reshape(count, dim, dim)
    if is_permuted(number):
        path = folder / f"shuffle_data_{number}_D{dim}.txt"
        order = _numbers(path, count, dim)
        if np.any(np.sort(order) != np.arange(1, dim + 1)):
            raise ValueError(f"{path} does not hold permutations of 1 to {dim}")
        matrices = np.take_along_axis(matrices, order.astype(int)[:, :, None] - 1, axis=1)
    shifts.flags.writeable = matrices.flags.writeable = False
    return shifts, matrices


def _numbers(path: Path, rows: int, columns: int, by_line: bool = False) -> np.ndarray:
    if not path.is_file():
        raise FileNotFoundError(f"the CEC2017 data file {path} is missing")
    text = read_text(path)
    if by_line:
        words = [word for line in text.splitlines() for word in line.split()[:columns]]
    else:
        words = text.split()
    try:
        return np.array(words[: rows * columns], float).reshape(rows, columns)
    except ValueError as error:
        raise ValueError(f"{path} must hold {rows} × {columns} numbers: {error}") from None
