"""What a run gives back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.checks import is_traced
from .._backend.pytree import pytree, static
from .._methods.state import Findings, Optima, State
from .._problem.space import Space
from .stopping import Status, verdict
from .table import table

_MOST_SHOWN = 12  # numbers of an array
_LONG = "history", "populations", "values", "regions", "optima", "covariance"


@pytree
class Record:
    """What to keep of each generation. It has no leaves, so it passes through `jax.jit`.

    Args:
        history: the best value so far.
        populations: the candidates and their values.
        regions: the corners of the prominent region.
    """

    history: bool = static(default=True)
    populations: bool = static(default=False)
    regions: bool = static(default=False)


@pytree
class Result:
    """The outcome of a run.

    The shapes below are one run's, with g = `iterations + 1` generations. `sweep` puts the axis
    (runs,) before them, or (items, runs) with `over`.

    Attributes:
        x: the best point, shaped like the bounds.
        fun: its value, shape (); infinite if every evaluation gave NaN.
        violation: its total constraint violation, shape (); 0 if it is feasible.
        success: whether its status is a success, shape (). That does not make `x` an optimum.
        status: a `Status`, as an integer of shape ().
        nfev: evaluations used, shape ().
        nnan: how many of them gave NaN, in the objective or a constraint.
        nit: generations after the first, shape ().
        history: the best point's value after each generation, shape (g,), so it can worsen until
            a point is feasible. After an early stop it stays level.
        populations: the candidates, if recorded, shape (g, population, *x); NaN after an early
            stop.
        values: the objective's values at `populations`, shape (g, population).
        regions: the (lower, upper) corners that each generation sampled from, if recorded, each
            of shape (g, *x).
        inequalities: the values of `constraints` at `x`, flattened to shape (m,), or None.
        equalities: those of `equalities`, likewise.
        maximize: whether a larger `fun` is better.
        standard_error: of `fun` for a stochastic problem; else None. `fun` is then the mean of
            fresh evaluations at `x`. It is NaN if the run was too short for any.
        failure_rate: likewise, the share of those evaluations that gave NaN or infinity. `fun` is
            the mean of the others.
        halves: likewise, the mean and its standard error for each half of them, shape (2, 2).
        x_error: with `least_squares` or `likelihood`, the standard errors, shaped like `x`. It is
            infinite where the data do not determine the variable, and NaN where that is on a bound,
            fixed or stepped. All are NaN unless `x` is the minimum to within them. None above 200
            variables, for a stochastic problem, and for residuals that JAX cannot differentiate.
        covariance: the matrix that goes with `x_error`, shape (n, n), in the order of the leaves
            of `x`.
        locally_optimal: whether a local search has finished at `x`, shape (). If not, a larger
            budget may well improve it. Only `AdaptivePSS` has local searches.
        optima: with `AdaptivePSS(optima=k)`, the `x`, `fun` and `hits` of the best distinct local
            optima along an axis of k, the best first and padded with NaN; else None.
    """

    x: Any
    fun: Array
    violation: Array
    success: Array
    status: Array
    nfev: Array
    nit: Array
    history: Array | None = None
    populations: Any = None
    values: Array | None = None
    regions: tuple[Any, Any] | None = None
    inequalities: Array | None = None
    equalities: Array | None = None
    maximize: bool = static(default=False)
    standard_error: Array | None = None
    x_error: Any = None
    locally_optimal: Array | None = None
    optima: Optima | None = None
    covariance: Array | None = None
    failure_rate: Array | None = None
    nnan: Array | None = None
    halves: Array | None = None

    @classmethod
    def of(
        cls, state: State, reason: Array, findings: Findings, job: Any, **fields: Any
    ) -> "Result":
        settings = job.method, job.stop, job.problem.equality_tolerance, job.problem.f_scale
        status, success = verdict(state, reason, findings, settings)
        if (sample := findings.sample) is not None:
            means = -sample.halves.mean if state.space.maximize else sample.halves.mean
            fields["halves"] = jnp.stack([means, sample.halves.standard_error(sample.jump)], -1)
            fields["failure_rate"] = sample.whole.failure_rate
        fields.setdefault("nfev", state.generation * job.method.population)
        return cls(
            x=state.x,
            fun=state.fun,
            violation=state.violation,
            success=success,
            status=status,
            nit=state.generation - 1,
            inequalities=state.inequalities,
            equalities=state.equalities,
            maximize=state.space.maximize,
            standard_error=state.standard_error,
            locally_optimal=findings.locally_optimal & success,
            optima=findings.optima and _for_users(findings.optima, state.space),
            **fields,
        )

    def __repr__(self) -> str:
        """Show the answer, and of the long records only their shapes."""
        is_array = [isinstance(a, Array | np.ndarray | np.generic) for a in jax.tree.leaves(self)]
        if is_traced(self) or not all(is_array) or not np.isin(self.status, list(Status)).all():
            return f"Result({vars(self)})"
        lines = {"status": _statuses(self.status), "success": _brief(self.success)}
        shown = ["fun", "standard_error", "x", "x_error", "locally_optimal", "nfev", "nit"]
        shown[6:6] = ["nnan"] * bool(np.any(self.nnan))
        shown[4:4] = ["violation"] * bool(np.any(self.violation)) + ["inequalities", "equalities"]
        for name in (*shown, *_LONG):
            if (value := getattr(self, name)) is not None:
                described = jax.tree.map(_brief if name in shown else _shape, value)
                lines[name] = str(described).replace("'", "")
        return "Result(\n" + "".join(f"  {name}: {text}\n" for name, text in lines.items()) + ")"

    def best(self) -> "Result":
        """Drop the axis of runs, keeping the best run of a sweep, or of each of its items.

        A success beats a failure, then the smaller violation wins, and then the better value.
        The best of many noisy means is a lucky one. So half of each run's fresh draws choose the
        winner, and its `fun` and `standard_error` are those of the other half.
        """
        if not jnp.ndim(self.fun):
            return self
        best = _best_run(self)
        vars(best)["_has_runs"] = False  # no field, so that all results have one tree structure
        return best

    def table(self) -> dict[str, np.ndarray]:
        """Give NumPy columns with a row for each item and run, as `pandas.DataFrame` takes them.

        They are `item` and `run`, the variables, and the fields but for the records, `optima` and
        `covariance`. An array has a column for each entry, such as `x[0]`, and a category has the
        index of its choice. A variable whose name is taken is spelt out, as in `x['fun']`.
        """
        shape = np.shape(self.fun)
        names = ["item", "run"] if vars(self).get("_has_runs", True) else ["item"]
        names = [*(f"axis {axis}" for axis in range(len(shape) - len(names))), *names]
        axes = dict(zip(names[len(names) - len(shape) :], shape, strict=True))
        fields = {
            field.name: value
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.name not in (*_LONG, "halves")
            if not field.metadata.get("static") and (value := getattr(self, field.name)) is not None
        }
        return table(axes, fields.pop("x"), fields)


def _for_users(optima: Optima, space: Space) -> Optima:
    found = optima.fun < jnp.inf
    padding = jnp.where(space.unordered, -1, jnp.nan).astype(space.dtype)
    x = jnp.where(found[:, None], jax.vmap(space.decode)(optima.x), padding[None])
    fun = jnp.where(found, -optima.fun if space.maximize else optima.fun, jnp.nan)
    return Optima(space.unravel(x), fun, optima.hits)


def _statuses(status: Any) -> str:
    codes, counts = np.unique(status, return_counts=True)
    names = [Status(int(code)).name for code in codes]
    counted = (f"{count:,} {name}" for count, name in zip(counts, names, strict=True))
    return ", ".join(counted if np.ndim(status) else names)


def _brief(array: Any) -> str:
    if np.ndim(array) > 1 and np.size(array) > _MOST_SHOWN:
        return _shape(array)
    text = np.array2string(np.asarray(array), 10**6, precision=6, threshold=_MOST_SHOWN)
    return " ".join(text.split())


def _shape(array: Any) -> str:
    return f"shape {np.shape(array)}"


def _halved(result: Result) -> tuple[Array, Result]:
    """Give the values by which to choose among noisy runs, and the result that is to be reported.

    A run with too few draws to split has only a lucky value, so it comes last.
    """
    assert result.halves is not None and result.standard_error is not None
    means, errors = jnp.unstack(result.halves, axis=-1)
    split = ~jnp.any(jnp.isnan(errors), axis=-1)
    fun = result.fun + jnp.where(split, means[..., 1] - lax.stop_gradient(result.fun), 0)
    error = jnp.where(split, errors[..., 1], jnp.nan)
    value = jnp.where(split, means[..., 0], -jnp.inf if result.maximize else jnp.inf)
    return value, dataclasses.replace(result, fun=fun, standard_error=error)


@jax.jit
def _best_run(result: Result) -> Result:
    value = result.fun
    if result.halves is not None and value.shape[-1] > 1:
        value, result = _halved(result)
    value = -value if result.maximize else value
    winner = jnp.lexsort((value, result.violation, ~result.success), axis=-1)[..., 0]
    axis = winner.ndim

    def take(leaf: Array) -> Array:
        index = winner.reshape(winner.shape + (1,) * (leaf.ndim - axis))
        return jnp.take_along_axis(leaf, index, axis).squeeze(axis)

    return jax.tree.map(take, result)
