"""The one rule for when a compiled program may stand in for real calls.

Real calls are the truth. A program needs evidence that the functions have no effects, and must
reproduce real values before it is used and at every best point that it finds.
"""

import contextlib
from typing import Any

import numpy as np

from ..._problem.evaluations import Evaluations
from ..._problem.problem import Problem
from ..calls import Functions
from .program import Program
from .snapshot import snapshot


class CannotCompile(Exception):
    """A reason for real calls."""


class Verifier:
    """Watches functions from before their first call. A failed check raises `CannotCompile`."""

    def __init__(self, functions: Functions, outline: Problem):
        self._functions, self._outline = functions, outline
        self._state = snapshot(functions.code)
        self._typical: Any = 0.0  # the size of the objective and of each constraint
        self._eps = 0.0

    def require_no_effects(self) -> None:
        """All Python state within reach must be in sight, and as it was at first."""
        if self._state.obstacle:
            raise CannotCompile(f"it {self._state.obstacle}")
        if snapshot(self._functions.code) != self._state:
            raise CannotCompile("Python state that it can reach has changed")

    def program(self, rows: np.ndarray, real: list[Evaluations]) -> Program:
        """Find a program that gives the `real` outcomes at `rows`."""
        # Float64 gives sharper answers, wherever it leaves the function's meaning alone.
        if not self._functions.x64:
            with contextlib.suppress(CannotCompile):
                return self.program_in(True, rows, real)
        return self.program_in(self._functions.x64, rows, real)

    def program_in(self, x64: bool, rows: np.ndarray, real: list[Evaluations]) -> Program:
        self.require_no_effects()
        program = self._compared(x64, rows, real)
        self.require_no_effects()
        return program

    def forced_program(self, rows: np.ndarray) -> Program:
        """Trace without any real call, in float64 only if that computes the same."""
        program = Program.of(
            self._functions, self._outline, self._functions.x64, self._outline.fast_math
        )
        if not self._functions.x64 and not program.has_effects:
            with contextlib.suppress(CannotCompile):
                return self._compared(True, rows, program.evaluate(rows))
        return program

    def real_value(self, compiled: Evaluations) -> float:
        """Make a real call at a best point, and compare."""
        real = self._functions.evaluate(compiled.x[None])[0]
        self.require_no_effects()
        self._require_alike([real], [compiled])
        return real.value

    def _compared(self, x64: bool, rows: np.ndarray, real: list[Evaluations]) -> Program:
        try:
            program = Program.of(self._functions, self._outline, x64, self._outline.fast_math)
            if program.has_effects:
                raise CannotCompile("it has JAX effects, such as jax.debug.print")
            if x64 != self._functions.x64 and program.draws_random_numbers:
                raise CannotCompile("float64 would change its random numbers")
            # Other rounding could keep a loop from ever meeting its condition.
            if program.has_loop and x64 != self._functions.x64:
                raise CannotCompile("in float64 its loops might not end")
            if program.has_loop and self._outline.fast_math:
                program = Program.of(self._functions, self._outline, x64, fast_math=False)
            compiled = program.evaluate(rows)
        except CannotCompile:
            raise
        except Exception as error:  # real calls raise whatever is the function's own fault
            raise CannotCompile(f"JAX cannot trace it ({type(error).__name__})") from None
        is_single = not self._functions.x64 or program.uses_float32
        self._eps = float(np.finfo(np.float32 if is_single else np.float64).eps)
        sizes = np.ma.masked_invalid(abs(np.array(list(map(_numbers, real)))))
        self._typical = np.ma.filled(np.ma.median(sizes, axis=0), 0)
        self._require_alike(real, compiled)
        return program

    def _require_alike(self, real: list[Evaluations], compiled: list[Evaluations]) -> None:
        # Compiled arithmetic rounds differently, by more where a sum of typical terms cancels.
        tolerances = {"rtol": self._eps ** (2 / 3), "atol": 16 * self._eps * self._typical}
        for truth, found in zip(real, compiled, strict=True):
            a, b = _numbers(found), _numbers(truth)
            if a.shape != b.shape or not np.allclose(a, b, equal_nan=True, **tolerances):
                raise CannotCompile("compiled, it gave other values than real calls did")


def _numbers(outcome: Evaluations) -> np.ndarray:
    if outcome.failure:
        raise CannotCompile("it raises exceptions at infeasible points")
    rows = [part for part in (outcome.inequalities, outcome.equalities) if part is not None]
    return np.hstack([outcome.value, *rows]).astype(float)
