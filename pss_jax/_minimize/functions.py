"""The user's objective and constraints, and real calls of them.

This module needs only NumPy, so that worker processes start without importing JAX.
"""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .outcome import Outcome

_LONGEST_CAUSE = 200  # characters


class Constraint(NamedTuple):
    """`low ≤ function(x, *args) ≤ high`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    low: np.ndarray
    high: np.ndarray
    keep_feasible: bool = False
    takes_vector: bool = False  # even where the variables have names

    def split(self, output: Any, xp: Any) -> tuple[Any, Any, Any]:
        """Give the function's values, and from them the rows g ≤ 0 and the rows h = 0."""
        values = xp.ravel(xp.asarray(output))
        if values.dtype == bool:
            raise TypeError("a constraint must give numbers, not booleans")
        if values.dtype.kind in "SUc":
            raise TypeError(f"a constraint must give real numbers, got {output!r}")
        if self.low.size not in (1, values.size):
            raise ValueError(f"a constraint has {self.low.size} limits but {values.size} values")
        values = values.astype(float)
        low, high = (np.broadcast_to(limit, values.shape) for limit in (self.low, self.high))
        equal = low == high
        below, above = ~equal & (low > -np.inf), ~equal & (high < np.inf)
        inequalities = xp.concatenate([low[below] - values[below], values[above] - high[above]])
        return values, inequalities, values[equal] - low[equal]


@dataclasses.dataclass(eq=False)
class Functions:
    """What there is to compute for each candidate. It can be pickled if the functions can."""

    objective: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: list[Constraint]
    tolerance: float  # of an equality
    x64: bool  # the caller's setting, under which the functions mean what their author saw
    batch: str | None = None  # "rows" or "columns", if the objective takes many points
    unravel: Callable[[Any], Any] | None = None  # from a vector to the user's form of x
    noise: Callable[[int], Any] | None = None  # the key of a stochastic objective's nth call
    least_squares: bool = False  # the objective gives residuals
    # Found out by calling:
    needs_jax_input: bool = False
    returned_jax: bool = False
    axes_checked: bool = False

    @property
    def code(self) -> tuple[Any, ...]:
        """Everything of the user's that a call can reach."""
        return self.objective, self.args, [(c.function, c.args) for c in self.constraints]

    def point(self, vector: Any) -> Any:
        return vector if self.unravel is None else self.unravel(vector)

    def describe(self, x: np.ndarray) -> str:
        with np.printoptions(floatmode="unique"):
            return f"x = {self.point(x)!r}" if x.ndim == 1 else f"one of these rows:\n{x!r}"

    def evaluate(self, rows: np.ndarray, first: int = 0) -> list[Outcome]:
        """Evaluate the rows, numbered from `first`, in the caller's precision."""
        with self.precision():
            if self.batch is not None:
                return self.call(rows, first)
            return [self.call(row[None], number)[0] for number, row in enumerate(rows, first)]

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Restore the caller's precision, which is per thread."""
        jax = sys.modules.get("jax")
        return contextlib.nullcontext() if jax is None else jax.enable_x64(self.x64)

    def objective_at(self, rows: Any, number: int, xp: Any = np) -> Any:
        """Call the objective once, on all rows or the only one, and check what it returns."""
        x = rows[0] if self.batch is None else rows if self.batch == "rows" else rows.T
        keywords = {} if self.noise is None else {"key": self.noise(number)}
        form = self.point if self.batch != "columns" else _itself
        output = self._apply(self.objective, x, form, self.args, keywords)
        if isinstance(output, float) and len(rows) == 1 and not self.least_squares:
            return [output]  # the usual case, kept quick
        self.returned_jax |= type(output).__module__.startswith("jax")
        if self.least_squares:
            return _residuals(output, len(rows), self.batch, xp)
        return _values(output, rows.shape, self.batch, xp)

    def constraint_at(self, constraint: Constraint, x: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        form = _itself if constraint.takes_vector else self.point
        return constraint.split(self._apply(constraint.function, x, form, constraint.args, {}), xp)

    def violation(self, inequalities: Any, equalities: Any, xp: Any = np) -> Any:
        excess = xp.concatenate([inequalities, abs(equalities) - self.tolerance])
        return xp.sum(xp.maximum(excess, 0))

    def _apply(self, function: Any, x: Any, form: Any, args: Any, keywords: Any) -> Any:
        if not self.needs_jax_input:
            try:
                return function(form(x.copy()), *args, **keywords)  # which it may overwrite
            except (AttributeError, TypeError) as error:
                # Only a JAX array has `.at`, or takes a traced index.
                traced_index = type(error).__name__ == "TracerArrayConversionError"
                if getattr(error, "name", None) != "at" and not traced_index:
                    raise
                self.needs_jax_input = True
        import jax

        args = jax.tree.map(lambda a: jax.numpy.asarray(a) if _is_numeric(a) else a, args)
        return function(form(jax.numpy.asarray(x, float)), *args, **keywords)

    def call(self, rows: np.ndarray, number: int) -> list[Outcome]:
        """Evaluate one row, or a batch if the objective takes that."""
        if not self.constraints:
            return self._objective(rows, number)
        # The constraints to keep come before the objective, and the others after it.
        parts = [self._constraints(x, [None] * len(self.constraints), kept=True) for x in rows]
        skipped = np.array([self._summary(found).violation != 0 for found in parts])
        failed = np.zeros(len(rows), bool)
        try:
            results = self._objective(rows[~skipped], number)
        except Exception as error:
            cause = f"exception: {type(error).__name__}: {error}"[:_LONGEST_CAUSE]
            parts = list(map(self._constraints_if_possible, rows, parts))
            failed = ~skipped & [self._summary(found).violation > 0 for found in parts]
            if not failed.any():
                raise
        if failed.any():  # the rest of a batch may be sound
            results = self._objective(rows[~skipped & ~failed], number)
        outcomes, sound = [], iter(results)
        for x, found, was_skipped, has_failed in zip(
            rows, parts, skipped.tolist(), failed.tolist(), strict=True
        ):
            if not has_failed:
                complete = self._constraints_if_possible if was_skipped else self._constraints
                found = complete(x, found)
            summary = self._summary(found)
            if was_skipped or has_failed:
                failure = cause if has_failed else None
                outcomes.append(summary._replace(skipped=was_skipped, failure=failure))
            else:
                result = next(sound)
                outcomes.append(summary._replace(value=result.value, residuals=result.residuals))
        return outcomes

    def _objective(self, rows: np.ndarray, number: int) -> list[Outcome]:
        if not len(rows):
            return []
        # A square batch would hide a function that expects the other layout.
        if len(rows) == rows.shape[1] > 1 and not self.axes_checked:
            return [*self._objective(rows[:-1], number), *self._objective(rows[-1:], number)]
        try:
            values = self.objective_at(rows, number)
        except Exception as error:
            self._note(error, "the objective", rows[0] if len(rows) == 1 else rows)
            raise
        self.axes_checked = True
        return list(map(_of_residuals if self.least_squares else _of_value, values))

    def _constraints(self, x: np.ndarray, found: list[Any], kept: bool = False) -> list[Any]:
        """Fill in the constraints not yet evaluated, or only those to keep."""
        try:
            return [
                self.constraint_at(c, x) if part is None and (c.keep_feasible or not kept) else part
                for c, part in zip(self.constraints, found, strict=True)
            ]
        except Exception as error:
            self._note(error, "a constraint", x)
            raise

    def _constraints_if_possible(self, x: np.ndarray, found: list[Any]) -> list[Any]:
        """Where the objective gave nothing, a constraint that reads its results may fail too."""
        found = list(found)
        for index, constraint in enumerate(self.constraints):
            with contextlib.suppress(Exception):
                found[index] = found[index] or self.constraint_at(constraint, x)
        return found

    def _summary(self, found: list[Any]) -> Outcome:
        known = [part for part in found if part is not None]
        if not known:
            return Outcome(math.nan)
        values, inequalities, equalities = map(np.concatenate, zip(*known, strict=True))
        violation = float(self.violation(inequalities, equalities))
        if len(known) < len(found):
            return Outcome(math.nan, violation)
        return Outcome(math.nan, violation, values, inequalities, equalities)

    def _note(self, error: Exception, what: str, x: np.ndarray) -> None:
        error.add_note(f"This came from {what}, at {self.describe(x)}")


def _itself(x: Any) -> Any:
    return x


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"


def _of_value(value: Any) -> Outcome:
    return Outcome(float(value))


def _of_residuals(residuals: np.ndarray) -> Outcome:
    with np.errstate(all="ignore"):
        value = float(residuals @ residuals)
    # A function may give one NaN for a failure, whatever its number of residuals.
    return Outcome(value, residuals=residuals if math.isfinite(value) else None)


def _residuals(output: Any, count: int, batch: str | None, xp: Any) -> Any:
    """Check the objective's output, and give a flat row of residuals for each point."""
    if isinstance(output, dict | list | tuple) and batch is None:
        parts = output.values() if isinstance(output, dict) else output
        if not all(isinstance(part, float) for part in parts):
            return xp.hstack([_residuals(part, 1, None, xp) for part in parts])
        output = list(parts)
    if isinstance(output, np.ma.MaskedArray):
        output = np.ma.filled(output.astype(float), np.nan)
    if output is None or isinstance(output, str | bytes | dict) or not np.size(output):
        raise TypeError(f"with least_squares, the objective must return residuals, got {output!r}")
    table = xp.asarray(output)
    table = table[None] if batch is None else table.T if batch == "columns" else table
    if table.shape[:1] != (count,):
        raise ValueError(f"expected residuals for each of {count} {batch}, got {np.shape(output)}")
    table = table.reshape(count, -1)
    return (xp.hstack([table.real, table.imag]) if table.dtype.kind == "c" else table).astype(float)


def _values(output: Any, shape: tuple[int, int], batch: str | None, xp: Any) -> Any:
    """Check the objective's output. As in SciPy, an array of size 1 counts as a scalar."""
    count = shape[0]
    wanted = "a scalar" if batch is None else f"one value for each {batch[:-1]}, shape {(count,)}"
    is_pair = isinstance(output, tuple | list) and len(output) != count
    if output is None or isinstance(output, str | bytes | dict) or (is_pair and batch is None):
        found = f"a {type(output).__name__} of {len(output)}" if is_pair else repr(output)
        raise TypeError(f"the objective must return {wanted}, got {found}")
    if isinstance(output, np.ma.MaskedArray):  # whose hidden data are not its value
        output = np.ma.filled(output.astype(float), np.nan)
    values = xp.asarray(output)
    if values.size != count or max(values.shape, default=1) != count:
        hint = ""
        if batch is not None and values.size == shape[1]:
            other = '"columns"' if batch == "rows" else "True"
            hint = f"; if it expects the other layout, pass vectorized={other}"
        raise ValueError(f"the objective must return {wanted}, got shape {values.shape}{hint}")
    if values.dtype.kind == "c":
        raise TypeError(f"the objective must return real numbers, got {values.dtype}")
    return values.astype(float).reshape(count)
