"""The one rule for when a compiled program may stand in for real calls.

Real calls are the truth. A program needs evidence that the functions are inert, and must
reproduce real values before it is used and at every best point that it finds.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from ..._backend.compile import QUICK_TO_COMPILE, call
from ..._methods.pss import PSS
from ..._problem.freeze import freeze
from ..._problem.problem import Problem
from .. import arguments
from .snapshot import snapshot
from .program import Program
from ..functions import Outcome, Functions

_SAMPLE = 8  # points at which `why_not_jit` compares, if it is given none


class CannotCompile(Exception):
    """A reason for real calls."""


class Verifier:
    """Watches a functions from before its first call. Each check raises `CannotCompile` if it fails."""

    def __init__(self, functions: Functions, box: Problem):
        self._functions, self._box = functions, box
        self._state = snapshot(functions.code)
        self._typical: Any = 0.0  # the size of the objective and of each constraint
        self._eps = 0.0

    def require_no_effects(self) -> None:
        """All Python state within reach must be in sight, and as it was at first."""
        if self._state.obstacle:
            raise CannotCompile(f"it {self._state.obstacle}")
        if snapshot(self._functions.code) != self._state:
            raise CannotCompile("Python state that it can reach has changed")

    def program(self, rows: np.ndarray, real: list[Outcome]) -> Program:
        """Find a program that gives the `real` outcomes at `rows`."""
        # Float64 gives sharper answers, wherever it leaves the function's meaning alone.
        if not self._functions.x64:
            with contextlib.suppress(CannotCompile):
                return self.program_in(True, rows, real)
        return self.program_in(self._functions.x64, rows, real)

    def program_in(self, x64: bool, rows: np.ndarray, real: list[Outcome]) -> Program:
        self.require_no_effects()
        program = self._compared(x64, rows, real)
        self.require_no_effects()
        return program

    def forced_program(self, rows: np.ndarray) -> Program:
        """Trace without any real call, in float64 only if that computes the same."""
        program = Program.of(self._functions, self._box, self._functions.x64)
        if not self._functions.x64 and not program.has_effects:
            with contextlib.suppress(CannotCompile):
                return self._compared(True, rows, program.evaluate(rows))
        return program

    def real_value(self, x: np.ndarray, compiled: Outcome) -> float:
        """Make a real call at a best point, and compare."""
        real = self._functions.evaluate(x[None])[0]
        self.require_no_effects()
        self._require_alike([real], [compiled])
        return real.value

    def _compared(self, x64: bool, rows: np.ndarray, real: list[Outcome]) -> Program:
        try:
            program = Program.of(self._functions, self._box, x64)
            if program.has_effects:
                raise CannotCompile("it has JAX effects, such as jax.debug.print")
            if x64 != self._functions.x64 and program.draws_random_numbers:
                raise CannotCompile("float64 would change its random numbers")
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

    def _require_alike(self, real: list[Outcome], compiled: list[Outcome]) -> None:
        # Compiled arithmetic rounds differently, by more where a sum of typical terms cancels.
        tolerances = {"rtol": self._eps ** (2 / 3), "atol": 16 * self._eps * self._typical}
        for truth, found in zip(real, compiled, strict=True):
            a, b = _numbers(found), _numbers(truth)
            if a.shape != b.shape or not np.allclose(a, b, equal_nan=True, **tolerances):
                raise CannotCompile("compiled, it gave other values than real calls did")


def _numbers(outcome: Outcome) -> np.ndarray:
    if outcome.failed:
        raise CannotCompile("it raises exceptions at infeasible points")
    rows = [part for part in (outcome.inequalities, outcome.equalities) if part is not None]
    return np.hstack([outcome.value, *rows]).astype(float)


def why_not_jit(problem: Problem, x: Any = None) -> str | None:
    """Say why `sweep` might not see what real calls of a problem's functions give, or None.

    This is the rule by which `minimize` decides. It calls the functions a few times.

    Args:
        problem: one whose functions may not be JAX code.
        x: points to compare at too, along a leading axis, such as a sweep's `result.x`.

    >>> why_not_jit(Problem(np.random.normal, 0, 1))
    'it uses numpy.random.RandomState.normal'
    """
    x64, key = jax.config.jax_enable_x64, jax.random.key(0, impl="threefry2x32")  # type: ignore[attr-defined]
    functions, box, _ = arguments.of_problem(problem, None, x64, keep_feasible=False, key=key)
    functions.noise = functions.noise and (lambda number: key)
    verifier = Verifier(functions, box)
    try:
        verifier.require_no_effects()
        rows = np.asarray(call(_sample, key, box, tuning=QUICK_TO_COMPILE), float)
        if x is not None:
            rows = np.vstack([rows, arguments.as_rows(x, len(jax.tree.leaves(x)[0]))])
        with np.errstate(all="ignore"):
            real = functions.evaluate(rows[:1])
            verifier.require_no_effects()
            real += functions.evaluate(rows[1:])
        verifier.program_in(x64, rows, real)
        freeze(problem)  # which, unlike `minimize`, traces the `args`
    except CannotCompile as obstacle:
        return str(obstacle)
    except Exception as error:
        return f"it raised {type(error).__name__} when tried"
    return None


def _sample(key: jax.Array, box: Problem) -> jax.Array:
    method = PSS(_SAMPLE, 0)
    return method.ask(method.init(key, box))
