"""What to optimise."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import copied
from .._backend.checks import is_traced, number, unknown
from .._backend.key_order import in_order, leaves_as_written
from .._backend.pytree import static
from . import bounds, evaluations, flattening
from .constraints import constraint_values
from .names import Categories, written_order
from .outputs import read_residuals, require_shape
from .weighing import LOSSES, Weighing

_FLAGS = ["maximize", "stochastic", "fast_math", "common_keys", "gradient"]
_FLAGS += ["least_squares", "absolute_sigma", "likelihood"]


@flattening.register
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective over a box. A pytree: new bounds or `args` never recompile.

    Args:
        objective: `objective(x, *args)` gives a scalar. It is any callable that JAX can trace,
            such as an Equinox module, or None for ask and tell.
        lower, upper: arrays, or pytrees of one structure, which is then that of `x`. A dict
            reaches the functions in the order written. An infinite bound needs `AdaptivePSS` and
            an `x0`.
        args: for the objective and the constraints. Their arrays and numbers are traced.
        step: grid spacing per variable, counted from `lower`; 0 for a continuous one.
        integer: marks variables that take the whole numbers between their bounds.
        log: marks variables that are searched on a logarithmic scale.
        constraints: `constraints(x, *args)` gives values that are ≤ 0 where feasible.
        equalities: `equalities(x, *args)` gives values that are 0 where feasible.
        equality_tolerance: how far from 0 an equality may be. By default it is 1e-4 of each one's
            own size, and at most 1e-4.
        maximize: seek the largest value.
        stochastic: call `objective(x, *args, key=key)`, with a fresh key each time.
            `AdaptivePSS` then seeks the best mean.
        devices: spread each generation's evaluations over these devices.
        fast_math: on a CPU, use vectorised sines, logarithms and powers, which are within 4 ulp.
            False keeps JAX's own.
        common_keys: give all candidates of a generation one key, so that they meet the same noise.
        least_squares: the objective gives residuals, and the sum of their squares is minimised.
        categories: a dict from a further variable's name to its choices, which have no order.
            The functions get the index of the choice, as an integer.
        names: the keys of a dict of bounds, by default in the order written. The functions get
            them in this order, and the command reads numbers in it.
        gradient: let `AdaptivePSS` use JAX's derivatives of the functions. A value with its
            derivatives counts as one evaluation.
        where: with `least_squares`, marks the residuals that count, in their shape or flat. The
            others may be NaN.
        loss, f_scale: a robust loss in place of the square, as in SciPy's `least_squares`.
        absolute_sigma: the residuals have a variance of 1, which is otherwise estimated from them.
        likelihood: the objective is a negative log-likelihood, whose curvature gives the errors.
        key_order: leave it out. It notes the order of nested dicts, so that a copy made by
            `dataclasses.replace` keeps that.

    `step`, `integer` and `log` are each one scalar for all variables, or shaped like `lower`. With
    a dict of bounds they may name only some: `integer=["n"]`, `step={"width": 0.5}`.

    >>> problem = Problem(lambda x, c: jnp.sum((x - c) ** 2), [-1, -1], [1, 1], args=(0.5,))
    >>> float(problem(jnp.zeros(2)))
    0.5
    """

    objective: Callable[..., Any] | None
    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    args: tuple[Any, ...] = ()
    step: Any = None
    integer: dataclasses.InitVar[Any] = None
    log: Any = None
    constraints: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    equality_tolerance: Any = None
    maximize: bool = static(default=False)
    stochastic: bool = static(default=False)
    devices: Sequence[Any] | None = static(default=None)
    fast_math: bool = static(default=True)
    common_keys: bool = static(default=False)
    least_squares: bool = static(default=False)
    categories: Mapping[Any, Sequence[Any]] | None = static(default=None)
    names: tuple[Any, ...] | None = static(default=None)
    gradient: bool = static(default=False)
    where: Any = None
    loss: str | None = static(default=None)
    f_scale: Any = None
    absolute_sigma: bool = static(default=False)
    likelihood: bool = static(default=False)
    key_order: tuple[Any, ...] = static(default=(), repr=False)
    unbounded: bool = static(default=False, init=False)  # whether some bound is infinite
    constrained: bool = static(default=False, init=False)

    def __post_init__(self, integer: Any) -> None:
        for name in flattening.FUNCTIONS:
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be one function of x, got {function!r}")
        vars(self).update({name: flag(name, getattr(self, name)) for name in _FLAGS})
        if self.common_keys and not self.stochastic:
            raise ValueError(
                "common_keys is for an objective that takes a key: set stochastic=True"
            )
        if self.least_squares and self.maximize:
            raise ValueError("least_squares minimises, so it cannot go with maximize")
        self._prepare_fit()
        categories = Categories.checked(self.categories)
        lower, upper = self.lower, self.upper
        lower, upper = categories.added_to(lower, upper) if categories else (lower, upper)
        given = self.equality_tolerance
        names = tuple(lower) if isinstance(lower, Mapping) else None
        vars(self).update(
            bounds.prepare(lower, upper, self.step, integer, self.log, categories),
            constrained=self.constraints is not None or self.equalities is not None,
            categories=categories or None,
            names=tuple(self.names) if self.names and {*self.names} == {*(names or ())} else names,
            key_order=written_order(lower, self.names, self.key_order),
            args=self.args if isinstance(self.args, tuple) else (self.args,),
            equality_tolerance=None if given is None else number("equality_tolerance", given, 0),
            devices=None if self.devices is None else tuple(self.devices),
        )

    def _prepare_fit(self) -> None:
        if self.f_scale is not None and (self.loss is None or not self.least_squares):
            raise ValueError(
                "f_scale is the scale of a loss, so give least_squares=True and a loss"
            )
        vars(self).update(loss="linear" if self.loss is None else self.loss)
        if self.loss not in LOSSES:
            raise ValueError(unknown("loss", self.loss, LOSSES))
        weighed = self.where is not None or self.loss != "linear"
        if (weighed or self.absolute_sigma) and not self.least_squares:
            raise ValueError("where, loss and absolute_sigma need least_squares=True")
        if weighed and self.objective is None:
            raise ValueError("for ask and tell, apply where and loss to the residuals yourself")
        if self.likelihood and (self.least_squares or self.maximize):
            raise ValueError("with likelihood, minimise one number: the negative log-likelihood")
        if self.f_scale is not None:
            limits = np.finfo(float)
            vars(self).update(f_scale=number("f_scale", self.f_scale, limits.tiny, limits.max))
        if self.where is not None:
            vars(self).update(where=read_where(self.where))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a copy what flattening has noted."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __call__(self, x: Any, key: Array | None = None) -> Any:
        """Evaluate the objective at one point. With `least_squares`, give the sum of squares."""
        return jnp.sum(self.residuals(x, key) ** 2) if self.least_squares else self._output(x, key)

    def residuals(self, x: Any, key: Array | None = None) -> Array:
        """Evaluate a `least_squares` objective at one point, as one flat array.

        `where` and `loss` have been applied, so that the squares add up to the problem's value.
        """
        return weighing_of(self).weighed(self._misfits(x, key), jnp)

    def _misfits(self, x: Any, key: Array | None = None) -> Array:
        residuals = read_residuals(output := leaves_as_written(self._output(x, key)), jnp)
        if self.where is not None:
            require_shape(self.where.shape, output, jnp)
        return residuals

    def _output(self, x: Any, key: Array | None) -> Any:
        if self.objective is None:
            raise TypeError("this problem has no objective, so it serves ask and tell only")
        x = in_order(self.key_order, x)
        if not self.stochastic:
            return self.objective(x, *self.args)
        if key is None:
            raise TypeError("a stochastic problem needs a key: problem(x, key)")
        return self.objective(x, *self.args, key=key)

    def violation(self, x: Any) -> Array:
        """Sum the amounts by which one point breaks the constraints. NaN counts as infinite."""
        from .space import Space  # which imports this module

        tolerance = self.equality_tolerance
        if tolerance is None and self.equalities is not None:
            inside = jax.tree.map(jnp.clip, x, self.lower, self.upper) if self.unbounded else None
            tolerance = Space.of(self, inside).tolerance
        tolerance = jnp.asarray(0 if tolerance is None else tolerance, float)
        total = evaluations.violation(*constraint_values(self, x), tolerance, jnp)
        return jnp.where(jnp.isnan(total), jnp.inf, total)


def read_where(given: Any) -> Any:
    where = jnp.asarray(given) if is_traced(given) else copied(given, "where", False)
    if where.dtype != bool:
        raise TypeError(f"where must be an array of True and False, got {where.dtype}")
    return where


def flag(name: str, value: Any) -> bool:
    """Refuse what would only pass for True, such as a number or a function."""
    is_whole = getattr(value, "shape", None) == () and value.dtype.kind in "biu"
    if not (value is None or ((isinstance(value, int) or is_whole) and value in (0, 1))):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def size_of(problem: Problem) -> int:
    """Count the variables."""
    return sum(map(np.size, jax.tree.leaves(problem.lower)))


def weighing_of(problem: Problem) -> Weighing:
    where = None if problem.where is None else problem.where.ravel()
    return Weighing.of(where, problem.loss, problem.f_scale)


def changed(problem: Problem, **changes: Any) -> Problem:
    """Unlike `dataclasses.replace`, do not check and round the bounds again."""
    new = copy.copy(problem)
    vars(new).update(changes)
    return new


def for_ask_and_tell(problem: Problem, constrained: bool, noisy: bool, gradient: bool) -> Problem:
    """Leave out the functions, which JAX would trace, and say what their evaluations hold."""
    return changed(
        problem,
        **dict.fromkeys(flattening.FUNCTIONS),
        args=(),
        devices=None,
        constrained=constrained,
        stochastic=noisy,
        gradient=gradient,
    )
