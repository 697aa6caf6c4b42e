"""What runs inside one of our worker processes. It is sent there by value, and needs no JAX."""

import contextlib
import os
import pickle
import sys
import time
from typing import Any

import numpy as np

from ..._problem.evaluations import Evaluations
from ..calls import Functions
from .modules import Name, assign, differing

END = pickle.dumps(None)  # of the progress file's outcomes; truncating it would take milliseconds


class Worker:
    def __init__(self, functions: Functions, digests: dict[Name, str], values: dict[Name, Any]):
        self._functions, self._digests, self._values = functions, digests, values

    def adopt_settings(self) -> list[Name]:
        """Take over the caller's values, and name the others that differ here."""
        assign(self._values)
        return [name for name in differing(self._digests) if name not in self._values]

    def evaluate(
        self, rows: np.ndarray, numbers: list[int], progress_file: str | None
    ) -> tuple[list[tuple[Any, ...]], float]:
        """Give the outcomes as plain tuples, which pickle fast, and the longest time of one.

        Each goes to the file at once, so that it outlives a crash or a hang at the next point.
        """
        outcomes, longest = [], 0.0
        with open(progress_file, "r+b", 0) if progress_file else contextlib.nullcontext() as file:
            for row, number in zip(rows, numbers, strict=True):
                began = time.perf_counter()
                outcomes.append(tuple(self._outcome(row, number)))
                longest = max(longest, time.perf_counter() - began)
                if file:
                    file.write(pickle.dumps(outcomes[-1]) + END)
                    file.seek(-len(END), os.SEEK_CUR)
        return outcomes, longest

    def _outcome(self, row: np.ndarray, number: int) -> Evaluations:
        try:
            return self._functions.evaluate(row[None], number)[0]
        except SystemExit as error:
            return self._functions.failed(row, f"crash: it called sys.exit({error.code!r})")
        except Exception as error:
            if _survives_pickling(error):
                raise
            notes = getattr(error, "__notes__", [])
            raise RuntimeError("\n".join([f"{type(error).__name__}: {error}", *notes])) from error
        finally:
            for stream in sys.stdout, sys.stderr:  # this process ends by being killed
                with contextlib.suppress(Exception):
                    stream.flush()


def _survives_pickling(error: Exception) -> bool:
    import cloudpickle

    try:
        return str(pickle.loads(cloudpickle.dumps(error))) == str(error)
    except Exception:
        return False
