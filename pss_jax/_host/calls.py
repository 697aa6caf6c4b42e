"""A problem's objective and constraints, and real calls of them.

This module needs only NumPy, so that worker processes start without importing JAX.
"""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._problem.evaluations import Evaluations, violation
from .._problem.layout import Layout
from .._problem.ranges import Range
from .._problem.weighing import Weighing
from .outputs import read_residuals, read_values
from .slopes import Slopes, read_jacobian, split_jacobians

_LONGEST_CAUSE = 200  # characters


@dataclasses.dataclass(eq=False)
class Functions:
    """What there is to compute for each candidate. It can be pickled if the functions can."""

    objective: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: list[Range]
    tolerance: float  # of an equality
    settings: dict[str, Any]  # the caller's of JAX, under which they mean what their author saw
    batch: str | None = None  # "rows" or "columns", if the objective takes many points
    layout: Layout | None = None  # unless x is a plain vector
    noise: Callable[[int], Any] | None = None  # the key of a stochastic objective's nth call
    weighing: Weighing | None = None  # if the objective gives residuals
    slopes: Slopes | None = None
    device: Any = None  # the caller's default, which means nothing in another process
    # Found out by calling:
    needs_jax_input: bool = False
    returned_jax: bool = False
    axes_checked: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"device": None}

    @property
    def code(self) -> tuple[Any, ...]:
        """Everything of the user's that a call can reach."""
        derivatives = [self.slopes.jac, *(c.jac for c in self.constraints)] if self.slopes else []
        return self.objective, self.args, [c[:2] for c in self.constraints], derivatives

    @property
    def x64(self) -> bool:
        return bool(self.settings["enable_x64"])

    @property
    def gives_choices(self) -> bool:
        return self.layout is not None and bool(getattr(self.layout.unflatten, "choices", None))

    def point(self, vector: Any) -> Any:
        return vector if self.layout is None else self.layout.unravel(vector)

    def describe(self, x: np.ndarray) -> str:
        with np.printoptions(floatmode="unique"):
            return f"x = {self.point(x)!r}" if x.ndim == 1 else f"one of these rows:\n{x!r}"

    def evaluate(self, rows: np.ndarray, first: int = 0) -> list[Evaluations]:
        """Evaluate the rows, numbered from `first`, under the caller's settings."""
        with self.as_called():
            if self.batch is not None:
                return self.call(rows, first)
            return [self.call(row[None], number)[0] for number, row in enumerate(rows, first)]

    @contextlib.contextmanager
    def as_called(self) -> Iterator[None]:
        """Restore the caller's settings, which are per thread."""
        jax = sys.modules.get("jax")
        with contextlib.ExitStack() as stack:
            settings = self.settings | {"default_device": self.device}
            for name, value in settings.items() if jax else ():
                stack.enter_context(getattr(jax, name)(value))
            yield

    def failed(self, x: np.ndarray, cause: str) -> Evaluations:
        return Evaluations(x, math.nan, math.inf if self.constraints else None, failure=cause)

    def objective_at(self, rows: Any, number: int, xp: Any = np) -> list[Evaluations]:
        """Call the objective once, on all rows or the only one, and check what it returns."""
        x = rows[0] if self.batch is None else rows if self.batch == "rows" else rows.T
        form = self.point if self.batch != "columns" else _itself
        output = self._apply(self.objective, x, form, self.args, self._keywords(number))
        if self.slopes is None or self.slopes.jac or self.slopes.whole:
            return self._read(output, rows, xp)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("with jac=True, the objective must return its value and its gradient")
        return [self._read(output[0], rows, xp)[0]._replace(slopes=output[1])]

    def with_slopes(self, found: Evaluations, number: int, jacobian: Any = None) -> Evaluations:
        """Add the derivatives of all functions. `jacobian` is JAX's, if they are being traced."""
        slopes, x, xp = self.slopes, found.x, np if jacobian is None else sys.modules["jax.numpy"]
        if slopes is None or (xp is np and not math.isfinite(found.value)):
            return found._replace(slopes=None)
        if slopes.whole is not None:
            return found._replace(slopes=xp.asarray(slopes.whole(x, self._keywords(number)), float))
        rows, given = 1 if found.residuals is None else len(found.residuals), found.slopes
        given = (
            given if slopes.jac is None else self._apply(slopes.jac, x, self.point, self.args, {})
        )
        tables = [read_jacobian(given, rows, self.point(x), len(x), xp)]
        if self.weighing is not None:
            tables[0] = self.weighing.weighed_jacobian(tables[0], found.plain_residuals, xp)
        for rule in self.constraints:

            def values(x: Any, rule: Range = rule) -> Any:
                return self.constraint_at(rule, x, xp)[0]

            if rule.jac is None:
                tables.append(jacobian(values)(x) if jacobian else slopes.differences(values, x))
            else:
                form = _itself if rule.takes_vector else self.point
                given = self._apply(rule.jac, x, form, rule.args, {})
                tables.append(read_jacobian(given, len(values(x)), form(x), len(x), xp))
        parts = [tables[0], *split_jacobians(self.constraints, tables[1:])]
        return found._replace(slopes=xp.concatenate(parts))

    def _keywords(self, number: int) -> dict[str, Any]:
        return {} if self.noise is None else {"key": self.noise(number)}

    def _read(self, output: Any, rows: Any, xp: Any) -> list[Evaluations]:
        if isinstance(output, float) and self.batch is None and self.weighing is None:
            return [Evaluations(rows[0], float(output))]  # the usual case, kept quick
        self.returned_jax |= type(output).__module__.startswith("jax")
        if self.weighing is not None:
            table = self.weighing.masked(read_residuals(output, len(rows), self.batch, xp), xp)
            if self.weighing.loss == "linear":
                return list(map(_of_residuals, rows, table))
            return list(map(_of_residuals, rows, self.weighing.weighed(table, xp), table))
        values = read_values(output, rows.shape, self.batch, xp)
        return list(map(Evaluations, rows, values.tolist() if xp is np else values))

    def constraint_at(self, constraint: Range, x: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        form = _itself if constraint.takes_vector else self.point
        return constraint.split(self._apply(constraint.function, x, form, constraint.args, {}), xp)

    def with_constraints(self, found: Evaluations, parts: list[Any], xp: Any = np) -> Evaluations:
        """Add what `constraint_at` gave. If some gave nothing, the others still say how far off."""
        known = [part for part in parts if part is not None]
        if not known:
            return found._replace(violation=0.0)
        values, inequalities, equalities = map(xp.concatenate, zip(*known, strict=True))
        found = found._replace(violation=violation(inequalities, equalities, self.tolerance, xp))
        if len(known) < len(parts):
            return found
        return found._replace(constraints=values, inequalities=inequalities, equalities=equalities)

    def excludes(self, parts: list[Any], xp: Any = np) -> Any:
        """Say whether `keep_feasible` keeps the objective from a point."""
        pairs = zip(self.constraints, parts, strict=True)
        return xp.any(xp.array([c.excludes(part[0], xp) for c, part in pairs if c.is_kept], bool))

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

    def call(self, rows: np.ndarray, number: int) -> list[Evaluations]:
        """Evaluate one row, or a batch if the objective takes that."""
        found = (self._constrained if self.constraints else self._objective)(rows, number)
        return found if self.slopes is None else [self.with_slopes(one, number) for one in found]

    def _constrained(self, rows: np.ndarray, number: int) -> list[Evaluations]:
        # The constraints to keep come before the objective, and the others after it.
        parts = [self._constraints(x, [None] * len(self.constraints), kept=True) for x in rows]
        found = [Evaluations(x, math.nan, skipped=True) for x in rows]
        due = [row for row in range(len(rows)) if not self.excludes(parts[row])]
        try:
            results = self._objective(rows[due], number)
        except Exception as error:
            cause = f"exception: {type(error).__name__}: {error}"[:_LONGEST_CAUSE]
            for row in due:
                parts[row] = self._constraints_if_possible(rows[row], parts[row])
                if self.with_constraints(found[row], parts[row]).violation > 0:
                    found[row] = self.failed(rows[row], cause)
            if not any(evaluation.failure for evaluation in found):
                raise
            due = [row for row in due if not found[row].failure]  # the rest may be sound
            results = self._objective(rows[due], number)
        for row, result in zip(due, results, strict=True):
            found[row], parts[row] = result, self._constraints(rows[row], parts[row])
        for row in (row for row, evaluation in enumerate(found) if evaluation.skipped):
            parts[row] = self._constraints_if_possible(rows[row], parts[row])
        return list(map(self.with_constraints, found, parts))

    def _objective(self, rows: np.ndarray, number: int) -> list[Evaluations]:
        if not len(rows):
            return []
        # A square batch would hide a function that expects the other layout.
        if len(rows) == rows.shape[1] > 1 and not self.axes_checked:
            return [*self._objective(rows[:-1], number), *self._objective(rows[-1:], number)]
        try:
            found = self.objective_at(rows, number)
        except Exception as error:
            self._note(error, "the objective", rows[0] if len(rows) == 1 else rows)
            raise
        self.axes_checked = True
        return found

    def _constraints(self, x: np.ndarray, found: list[Any], kept: bool = False) -> list[Any]:
        """Fill in the constraints not yet evaluated, or only those to keep."""
        try:
            return [
                self.constraint_at(c, x) if part is None and (c.is_kept or not kept) else part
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

    def _note(self, error: Exception, what: str, x: np.ndarray) -> None:
        error.add_note(f"This came from {what}, at {self.describe(x)}")


def _itself(x: Any) -> Any:
    return x


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"


def _of_residuals(x: Any, residuals: Any, unweighed: Any = None) -> Evaluations:
    with np.errstate(all="ignore"):
        value = (residuals**2).sum()
    # A real call may give one NaN for a failure, whatever its number of residuals.
    failed = isinstance(value, float) and not math.isfinite(value)
    return Evaluations(x, value, residuals=None if failed else residuals, unweighed=unweighed)
