"""A value that two jaxprs share only if they compute alike."""

import functools
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .identity import Identity, Interchangeable, digest

CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"


class Fingerprint:
    """A long tuple that is hashed only once."""

    def __init__(self, *parts: Any):
        self._parts, self._hash = parts, hash(parts)

    def __eq__(self, other: Any) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self._parts == other._parts)

    def __hash__(self) -> int:
        return self._hash


# JAX keeps the jaxpr of a jitted function, so that one is described only once.
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, dict[int, Fingerprint]] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr | ClosedJaxpr, derivatives: int = 0) -> Fingerprint:
    """Describe a jaxpr's values, and so many orders of its derivatives."""
    inner = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
    known = _KNOWN.setdefault(inner, {})
    if derivatives not in known:
        known[derivatives] = _of_jaxpr(inner, derivatives)
    return Fingerprint(known[derivatives], *map(digest, getattr(jaxpr, "consts", ())))


def _of_jaxpr(jaxpr: Jaxpr, derivatives: int) -> Fingerprint:
    numbers: dict[Any, int] = {}

    def of_atom(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.aval, digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    parts: list[Any] = [*map(of_atom, (*jaxpr.constvars, *jaxpr.invars))]
    for equation in jaxpr.eqns:
        if equation.primitive.name in CUSTOM_DERIVATIVES:
            params = _of_custom_call(equation, jaxpr, derivatives)
        else:
            params = _of_value(tuple(sorted(equation.params.items())), derivatives)
        atoms = tuple(map(of_atom, (*equation.invars, *equation.outvars)))
        # The context holds settings, such as the one that picks JAX's random numbers.
        parts.append((equation.primitive, repr(equation.ctx), params, atoms))
    return Fingerprint(*parts, *map(of_atom, jaxpr.outvars))


def _of_value(value: Any, derivatives: int) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value, derivatives)
    if type(value) in (tuple, list):
        return tuple(_of_value(part, derivatives) for part in value)
    if not isinstance(value, type):
        if callable(value):
            return Interchangeable(value)
        if hasattr(value, "__array__"):
            return digest(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value


def _of_custom_call(equation: JaxprEqn, jaxpr: Jaxpr, derivatives: int) -> Any:
    """A custom rule is Python code that has not run yet, so only a trace of it says what it is."""
    body = equation.params["call_jaxpr"]
    if not derivatives:
        return fingerprint(body)
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    alone = Jaxpr(
        [],
        inputs,
        equation.outvars,
        [equation.replace(invars=inputs)],
        equation.effects,
        jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    try:
        rule = jax.make_jaxpr(functools.partial(_differentiate, alone))(*(v.aval for v in inputs))
    except Exception as error:  # it may still take some of its inputs, by the rules within it
        return fingerprint(body, derivatives), type(error)
    return fingerprint(body), fingerprint(rule, derivatives - 1)


def _differentiate(alone: Jaxpr, *inputs: Any) -> Any:
    (equation,) = alone.eqns
    fixed, moving = inputs[: (count := equation.params["num_consts"])], inputs[count:]
    call = functools.partial(jax.core.eval_jaxpr, alone, (), *fixed)
    if equation.primitive.name == "custom_vjp_call":
        outputs, pullback = jax.vjp(call, *moving)
        return pullback(list(map(_tangent_like, outputs)))
    return jax.jvp(call, moving, tuple(map(_tangent_like, moving)))


def _tangent_like(value: Any) -> Any:
    is_inexact = jax.dtypes.issubdtype(value.dtype, np.inexact)
    return value if is_inexact else np.zeros(value.shape, jax.dtypes.float0)
