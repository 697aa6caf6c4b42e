"""Read what `tell` was given, and put evaluations in the terms that methods search in."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.arrays import copied
from .._backend.checks import is_traced
from .._problem.constraints import Counts
from .._problem.evaluations import Evaluations
from .._problem.space import Space


def checked(
    space: Space, candidates: Any, values: Any, violations: Any, inequalities: Any, equalities: Any
) -> Evaluations:
    """A point outside the bounds or off its grid cannot be the answer, so it counts as failed."""
    x, values = space.ravel(candidates, "candidates"), _read(values).astype(float)
    rows, residuals = len(x), None
    itemised = inequalities is not None or equalities is not None
    if space.constrained != (itemised or violations is not None):
        raise ValueError(
            "give violations, or inequalities and equalities, if the problem has constraints,"
            " and only then"
        )
    if space.residuals is not None:
        if values.ndim != 2 or values.shape != (rows, space.residuals or values.shape[1]):
            shape = f"({rows}, {space.residuals or 'r'})"
            raise ValueError(f"values must be the residuals, of shape {shape}, got {values.shape}")
        values, residuals = jnp.sum(values**2, axis=1), values
    if itemised:
        inequalities = _table("inequalities", inequalities, rows)
        equalities = _table("equalities", equalities, rows)
    if violations is not None:
        violations = _column("violations", violations, rows)
    is_allowed = space.admits(x)
    x = jnp.where(is_allowed[:, None], jax.vmap(space.allowed)(x), x)
    values = jnp.where(is_allowed, _column("values", values, rows), jnp.nan)
    return Evaluations(x, values, violations, inequalities, equalities, residuals)


def with_slopes(told: Evaluations, slopes: Any, space: Space) -> Evaluations:
    if space.gradient != (slopes is not None):
        raise ValueError("give slopes if the problem has gradient=True, and only then")
    if slopes is None:
        return told
    slopes, tables = _read(slopes).astype(float), (told.inequalities, told.equalities)
    rows = 1 if told.residuals is None else told.residuals.shape[1]
    rows += sum(table.shape[1] for table in tables if table is not None)
    rows += space.constrained and told.inequalities is None  # the violation's
    shape = len(told.x), rows, space.size
    if slopes.shape != shape and (rows, slopes.shape) != (1, shape[::2]):
        raise ValueError(f"slopes must have shape {shape}, got {slopes.shape}")
    return told._replace(slopes=slopes.reshape(shape))


def sizes(told: Evaluations, space: Space) -> dict[str, Any]:
    """Give the numbers of constraints and of residuals, where only `told` shows them."""
    found: dict[str, Any] = {}
    if told.inequalities is not None:
        counts = Counts(told.inequalities.shape[-1], told.equalities.shape[-1])
        if space.counts is None:
            found["counts"] = counts
        elif counts != space.counts:
            raise ValueError(
                "the problem has {} inequalities and {} equalities, got {} and {}".format(
                    *space.counts, *counts
                )
            )
    if told.residuals is not None:
        if not space.residuals:
            found["residuals"] = told.residuals.shape[-1]
        elif told.residuals.shape[-1] != space.residuals:
            raise ValueError("the objective must give as many residuals at every point")
    return found


def for_search(told: Evaluations, space: Space) -> Evaluations:
    failed, violations = jnp.isnan(told.value), None
    value = jnp.where(failed, jnp.inf, -told.value if space.maximize else told.value)
    if space.constrained:
        violations = told.with_violation(space.tolerance, jnp).violation
        violations = jnp.where(failed | jnp.isnan(violations), jnp.inf, jnp.maximum(violations, 0))
    if (slopes := told.slopes) is not None:
        slopes = slopes.at[:, 0].multiply(-1) if space.maximize else slopes
        if space.log is not None:
            slopes *= jnp.where(space.log[None], told.x, 1).astype(slopes.dtype)[:, None]
    x = jax.vmap(space.encode)(told.x)
    return told._replace(x=x, value=value, violation=violations, slopes=slopes)


def constraint_table(batch: Evaluations, space: Space) -> Array | None:
    """Give each constraint's value side by side, made up from the violation if need be."""
    if batch.inequalities is not None:
        return jnp.hstack([batch.inequalities, batch.equalities])
    return None if space.limits is None else space.limits.stand_in(batch.violation)


def padded(told: Evaluations, rows: int) -> Evaluations:
    """Fill up with failed evaluations of the same points."""
    if (count := len(told.value)) >= rows:
        return told
    told = told.take(jnp.arange(rows, dtype=jnp.int32) % count)
    return told._replace(value=told.value.at[count:].set(jnp.nan))


def _read(values: Any) -> Array:
    """A masked entry is a failed one. Values draw together as a search ends, so they may round."""
    if isinstance(values, Array) or is_traced(values):
        return jnp.asarray(values)
    array = copied(values, "values", masked_as=jnp.nan)
    return jnp.asarray(array if array.dtype == bool else array.astype(float))


def _table(name: str, values: Any, rows: int) -> Array:
    table = jnp.zeros((rows, 0)) if values is None else _read(values)
    if table.dtype == bool:
        raise TypeError(f"{name} must be numbers, not booleans")
    if table.ndim not in (1, 2) or len(table) != rows:
        raise ValueError(f"{name} must have shape ({rows}, m), got {table.shape}")
    return (table[:, None] if table.ndim == 1 else table).astype(float)


def _column(name: str, values: Any, rows: int) -> Array:
    column = _read(values).astype(float)
    if column.shape != (rows,):
        raise ValueError(f"{name} must have shape {(rows,)}, got {column.shape}")
    return column
