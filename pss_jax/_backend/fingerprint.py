"""A value that two jaxprs share only if they compute alike."""

from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .identity import Identity, by_reference, by_value, digest

_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"


class _Hashed:
    """A long tuple that is hashed only once."""

    def __init__(self, parts: tuple[Any, ...]):
        self._parts, self._hash = parts, hash(parts)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Hashed) and self._parts == other._parts

    def __hash__(self) -> int:
        return self._hash


class Fingerprint:
    """Of a jaxpr that `source` was traced to.

    It leaves out the `rules` of custom derivatives, which change no value.
    """

    def __init__(self, jaxpr: Jaxpr, source: Any):
        self.rules: list[Identity] = []
        self._callbacks: list[Any] = []
        self._described: dict[Identity, _Hashed] = {}  # a jitted function may be called many times
        self._equations = self._of_jaxpr(jaxpr)
        self._same_callbacks = tuple(map(by_reference, self._callbacks))
        # A function may make its callbacks anew in every trace, as Diffrax does for its errors.
        self._remade_callbacks = self._callbacks and (
            by_reference(source),
            *map(by_value, self._callbacks),
        )

    def __eq__(self, other: Any) -> bool:
        return (
            isinstance(other, Fingerprint)
            and self._equations == other._equations
            and (
                self._same_callbacks == other._same_callbacks
                or self._remade_callbacks == other._remade_callbacks
            )
        )

    def __hash__(self) -> int:
        return hash(self._equations)

    def _of_jaxpr(self, jaxpr: Jaxpr) -> _Hashed:
        numbers: dict[Any, int] = {}

        def of_atom(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return atom.aval, digest(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        parts: list[Any] = [*map(of_atom, (*jaxpr.constvars, *jaxpr.invars))]
        for equation in jaxpr.eqns:
            params = equation.params
            if equation.primitive.name in _CUSTOM_DERIVATIVES:
                self.rules += [Identity(v) for k, v in params.items() if "jvp" in k or k == "bwd"]
                params = {"call_jaxpr": params["call_jaxpr"]}
            atoms = tuple(map(of_atom, (*equation.invars, *equation.outvars)))
            # The context holds settings, such as the one that picks JAX's random numbers.
            operation = equation.primitive, repr(equation.ctx)
            parts.append((*operation, self._of_value(tuple(sorted(params.items()))), atoms))
        return _Hashed((*parts, *map(of_atom, jaxpr.outvars)))

    def _of_value(self, value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = value.jaxpr if isinstance(value, ClosedJaxpr) else value
            if Identity(inner) not in self._described:
                self._described[Identity(inner)] = self._of_jaxpr(inner)
            constants = getattr(value, "consts", ())
            return self._described[Identity(inner)], *map(digest, constants)
        if type(value) in (tuple, list):
            return tuple(map(self._of_value, value))
        if not isinstance(value, type):
            if hasattr(value, "__array__"):
                return digest(value)
            if callable(value):
                self._callbacks.append(value)
                return type(value)
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return type(value), value
