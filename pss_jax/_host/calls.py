"""The user's functions, and what one evaluation of them is: by real calls, or traced."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._problem import outputs
from .._problem.evaluations import Evaluations, violation
from .._problem.layout import Layout
from .._problem.slopes import differences
from .._problem.weighing import Weighing
from .constraints import Constraint

_LONGEST_CAUSE = 200  # characters
_SPACING = np.finfo(float).eps ** 0.5
Parts = list[Any]  # for each constraint what its `split` gave, or None


@dataclasses.dataclass(eq=False)
class Calls:
    """All that it takes to evaluate a point. It can be pickled if the user's functions can."""

    objective: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: list[Constraint]
    tolerance: Any  # of the equalities, which the search may tighten
    settings: dict[str, Any]  # of JAX's context managers, as the caller has them
    layout: Layout | None  # unless x is a plain vector
    weighing: Weighing | None  # if the objective gives residuals
    gives_pytrees: bool  # as a `Problem`'s functions do, so that JAX's order of leaves holds
    batch: str | None  # "rows" or "columns", if the objective takes many points
    noise: Callable[[int], Any] | None  # gives the key of a stochastic objective's nth call
    jac: Any  # a function, True if the objective gives a pair, or None
    ranges: tuple[np.ndarray, np.ndarray]  # the upper bounds, and the widths that are continuous
    where_shape: tuple[int, ...] | None
    # Found out by calling:
    returned_jax: bool = False
    axes_checked: bool = False

    @property
    def functions(self) -> list[Any]:
        """The user's own, as far as they are called."""
        own = [rule for rule in self.constraints if not rule.takes_vector]
        derivatives = [self.jac, *(rule.jac for rule in own)] if self.jac else []
        return [self.objective, *(rule.function for rule in own), *filter(callable, derivatives)]

    @property
    def arguments(self) -> list[tuple[Any, ...]]:
        return [self.args, *(rule.args for rule in self.constraints)]

    def point(self, vector: Any) -> Any:
        return vector if self.layout is None else self.layout.unravel(vector)

    def describe(self, x: np.ndarray) -> str:
        with np.printoptions(floatmode="unique"):
            return f"x = {self.point(x)!r}" if x.ndim == 1 else f"one of these rows:\n{x!r}"

    def failed(self, x: np.ndarray, cause: str) -> Evaluations:
        return Evaluations(x, math.nan, math.inf if self.constraints else None, failure=cause)

    @contextlib.contextmanager
    def as_called(self) -> Iterator[None]:
        """Restore the caller's settings, which are per thread. A worker may have no JAX."""
        jax = sys.modules.get("jax")
        with contextlib.ExitStack() as stack:
            for name, value in self.settings.items() if jax else ():
                if hasattr(jax, name) and getattr(jax, name).value != value:
                    stack.enter_context(getattr(jax, name)(value))
            yield

    def real(self, rows: np.ndarray, number: int) -> list[Evaluations]:
        """Evaluate one row by real calls, or a batch if the objective takes that."""
        found = (self._constrained if self.constraints else self._called)(rows, number)
        if self.jac is None:
            return found
        return [
            self._with_slopes(one, number, self._differences, np)
            if math.isfinite(one.value)
            else one._replace(slopes=None)
            for one in found
        ]

    def traced(self, x: Any, worst: float) -> Evaluations:
        """Evaluate a point that JAX traces. It has the `worst` value where it is to be skipped."""
        import jax
        import jax.numpy as jnp

        (found,) = self._objective(x[None], 0, jnp)
        if self.jac is not None:
            found = self._with_slopes(found, 0, lambda f, x: jax.jacfwd(f)(x), jnp)
        found = found._replace(x=None, value=jnp.asarray(found.value, float))
        parts = [rule.split(self.values_of(rule, x, jnp), jnp) for rule in self.constraints]
        if any(rule.is_kept for rule in self.constraints):
            excluded = self._excludes(parts, jnp)
            found = jax.tree.map(lambda values: jnp.where(excluded, worst, values), found)
        return self.with_constraints(found, parts, jnp) if parts else found

    def values_of(self, rule: Constraint, x: Any, xp: Any = np) -> Any:
        output = rule.function(self._argument(x, rule), *rule.args)
        return outputs.read_constraint(self._leaves(output), xp)

    def with_constraints(self, found: Evaluations, parts: Parts, xp: Any = np) -> Evaluations:
        """If some constraints gave nothing, the others still say how far off the point is."""
        known = [part for part in parts if part is not None]
        if not known:
            return found._replace(violation=0.0)
        values, inequalities, equalities = map(xp.concatenate, zip(*known, strict=True))
        found = found._replace(violation=violation(inequalities, equalities, self.tolerance, xp))
        if len(known) < len(parts):
            return found
        return found._replace(constraints=values, inequalities=inequalities, equalities=equalities)

    def _argument(self, x: Any, rule: Constraint | None = None) -> Any:
        """Give a function a copy, which it may overwrite."""
        return x.copy() if rule and rule.takes_vector else self.point(x.copy())

    def _leaves(self, output: Any) -> Any:
        if not self.gives_pytrees:
            return output
        import jax

        return jax.tree.leaves(output)

    def _as_written(self, output: Any) -> Any:
        """Give the leaves of residuals, with a dict's in the order written."""
        if type(output) is dict:
            return [*map(self._as_written, output.values())]
        if type(output) in (list, tuple) and self.gives_pytrees:
            return [*map(self._as_written, output)]
        return self._leaves(output)

    def _keywords(self, number: int) -> dict[str, Any]:
        return {} if self.noise is None else {"key": self.noise(number)}

    def _objective(self, rows: Any, number: int, xp: Any) -> list[Evaluations]:
        """Call the objective once, on all rows or the only one, and check what it returns."""
        if self.batch is not None:
            x = self._argument(rows) if self.batch == "rows" else rows.T.copy()
            table = self._by_row(self.objective(x, *self.args), len(rows), xp)
            return [self.read(row, output, xp) for row, output in zip(rows, table, strict=True)]
        output = self.objective(self._argument(rows[0]), *self.args, **self._keywords(number))
        if self.jac is not True:
            return [self.read(rows[0], output, xp)]
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("with jac=True, the objective must return its value and its gradient")
        return [self.read(rows[0], output[0], xp)._replace(slopes=output[1])]

    def _by_row(self, output: Any, count: int, xp: Any) -> Any:
        self.returned_jax |= _is_jax(output)
        table = outputs.as_array(output, xp)
        if self.weighing is None and table.size == count == max(table.shape, default=1):
            return table.ravel()
        table = xp.moveaxis(table, -1, 0) if self.batch == "columns" and table.ndim else table
        if self.weighing is not None and table.shape[:1] == (count,):
            return table
        wanted = "residuals" if self.weighing else f"one value, so shape {(count,)},"
        other = '"columns"' if self.batch == "rows" else "True"
        raise ValueError(
            f"the objective must return {wanted} for each of {count} {self.batch}, got shape"
            f" {np.shape(output)}; if it expects the other layout, pass vectorized={other}"
        )

    def read(self, x: Any, output: Any, xp: Any) -> Evaluations:
        """Make an evaluation of what the objective gave for one point."""
        if isinstance(output, float) and self.weighing is None:  # the usual case, kept quick
            return Evaluations(x, float(output))
        self.returned_jax |= _is_jax(output)
        if self.weighing is None:
            return Evaluations(x, outputs.read_value(output, xp)[()])
        plain = outputs.read_residuals(output := self._as_written(output), xp)
        if xp is np and plain.size == 1 and not np.isfinite(plain):
            return Evaluations(x, abs(plain[0]))  # a failure, whatever the number of residuals
        if self.where_shape is not None:
            outputs.require_shape(self.where_shape, output, xp)
        with np.errstate(all="ignore"):
            residuals = self.weighing.weighed(plain, xp)
            value = (residuals**2).sum()
        unweighed = None if self.weighing.loss == "linear" else self.weighing.masked(plain, xp)
        is_sound = xp is not np or math.isfinite(value)
        return Evaluations(x, value, residuals=residuals if is_sound else None, unweighed=unweighed)

    def _with_slopes(
        self, found: Evaluations, number: int, jacobian: Callable[..., Any], xp: Any
    ) -> Evaluations:
        """Add the derivatives of all functions. `jacobian` finds those that a constraint lacks."""
        x, given = found.x, found.slopes
        if self.jac is not True:
            given = self.jac(self._argument(x), *self.args, **self._keywords(number))
        rows = 1 if found.residuals is None else len(found.residuals)
        own = outputs.read_jacobian(given, rows, self._template(x), xp)
        if self.weighing is not None:
            own = self.weighing.weighed_jacobian(own, found.plain_residuals, xp)

        def of_constraint(rule: Constraint) -> tuple[Any, Any]:
            if rule.jac is None:
                return rule.split_jacobian(jacobian(lambda x: self.values_of(rule, x, xp), x), xp)
            given, rows = rule.jac(self._argument(x, rule), *rule.args), self.values_of(rule, x, xp)
            template = x if rule.takes_vector else self._template(x)
            return rule.split_jacobian(outputs.read_jacobian(given, len(rows), template, xp), xp)

        pairs = [of_constraint(rule) for rule in self.constraints]
        tables = [own, *(pair[0] for pair in pairs), *(pair[1] for pair in pairs)]
        return found._replace(slopes=xp.concatenate(tables))

    def _template(self, x: Any) -> Any:
        """Give the variables in the shapes that their derivatives may have."""
        parts = x if self.layout is None else self.layout.split(x)
        is_flat = isinstance(parts, dict) and all(hasattr(part, "size") for part in parts.values())
        return parts if is_flat or hasattr(parts, "size") else x

    def _differences(self, function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
        upper, widths = self.ranges
        steps = np.minimum(_SPACING * np.maximum(abs(x), np.minimum(widths, 1)), widths / 2)
        with np.errstate(invalid="ignore"):
            slopes = differences(lambda rows: np.array([*map(function, rows)]), x, steps, upper, np)
        return np.where(widths > 0, slopes, 0)

    # What only real calls need: they may raise, and they can be left out.

    def _called(self, rows: np.ndarray, number: int) -> list[Evaluations]:
        if not len(rows):
            return []
        # A square batch would hide a function that expects the other layout.
        if len(rows) == rows.shape[1] > 1 and not self.axes_checked:
            return [*self._called(rows[:-1], number), *self._called(rows[-1:], number)]
        try:
            found = self._objective(rows, number, np)
        except Exception as error:
            self._note(error, "the objective", rows[0] if len(rows) == 1 else rows)
            raise
        self.axes_checked = True
        return found

    def _constrained(self, rows: np.ndarray, number: int) -> list[Evaluations]:
        """Call the constraints to keep before the objective, and the others after it."""
        parts = [self._filled(x, [None] * len(self.constraints), only_kept=True) for x in rows]
        found = [Evaluations(x, math.nan, skipped=True) for x in rows]
        due = [row for row in range(len(rows)) if not self._excludes(parts[row], np)]
        try:
            results = self._called(rows[due], number)
        except Exception as error:  # which is excused at an infeasible point
            cause = f"exception: {type(error).__name__}: {error}"[:_LONGEST_CAUSE]
            for row in due:
                parts[row] = self._filled(rows[row], parts[row], may_fail=True)
                if self.with_constraints(found[row], parts[row]).violation > 0:
                    found[row] = self.failed(rows[row], cause)
            if not any(one.failure for one in found):
                raise
            due = [row for row in due if not found[row].failure]  # the rest may be sound
            results = self._called(rows[due], number)
        for row, result in zip(due, results, strict=True):
            found[row] = result
        # Where the objective gave nothing, a constraint that reads its results may fail too.
        return [
            self.with_constraints(one, self._filled(one.x, own, may_fail=row not in due))
            for row, (one, own) in enumerate(zip(found, parts, strict=True))
        ]

    def _filled(
        self, x: np.ndarray, parts: Parts, only_kept: bool = False, may_fail: bool = False
    ) -> Parts:
        parts = list(parts)
        for index, rule in enumerate(self.constraints):
            try:
                if parts[index] is None and (not only_kept or rule.is_kept):
                    parts[index] = rule.split(self.values_of(rule, x), np)
            except Exception as error:
                if not may_fail:
                    self._note(error, "a constraint", x)
                    raise
        return parts

    def _excludes(self, parts: Parts, xp: Any) -> Any:
        pairs = zip(self.constraints, parts, strict=True)
        return xp.any(xp.array([c.excludes(part[0], xp) for c, part in pairs if c.is_kept], bool))

    def _note(self, error: Exception, what: str, x: np.ndarray) -> None:
        error.add_note(f"This came from {what}, at {self.describe(x)}")
        if isinstance(error, AttributeError) and error.name == "at":
            error.add_note("A Python call gets NumPy arrays; for JAX's, compile with jit=True")


def _is_jax(output: Any) -> bool:
    return type(output).__module__.startswith("jax")
