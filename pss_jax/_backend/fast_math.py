"""Rewrite a jaxpr so that its costly operations run in long vector loops on a CPU.

Each is swapped for a twin primitive that differs only in how it is lowered for a CPU. Lowering
comes after every `vmap`, so it sees all runs and candidates as one array.

`checkify` knows only JAX's own primitives. So the original stays beside its twin with a result
that nothing reads, and the compiler drops it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from . import elementary
from .meshes import is_sharded
from .term_sums import step_by_step, term_sum_p, with_term_sums
from .transforms import own_kernel

_SIMPLE_EXPONENTS = -1, 0, 0.5, 1, 2  # which XLA turns into plain arithmetic itself
# Each twin takes some 40 ms to compile, which a long formula of scalars would not earn back.
_SMALL, _MOST_SMALL_CALLS = 8, 6
# Their bodies are only ever evaluated, unlike a reduction's or a Pallas kernel's.
_CALLS = {"jit", "closed_call", "scan", "while", "cond", "checkpoint", "remat", "remat2"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "term_sum"}


def rewrite(jaxpr: Jaxpr, fast: bool) -> Jaxpr:
    """Put the twins in, or take them out, throughout a jaxpr and all that it calls."""
    jaxpr = _throughout(_without_originals, jaxpr)
    small = list(_small_calls(jaxpr))
    spared = set(map(id, small)) if len(small) > _MOST_SMALL_CALLS else set()

    def with_twins(jaxpr: Jaxpr) -> Jaxpr:
        made_by = {id(e.outvars[0]): e for e in jaxpr.eqns if e.outvars}
        jaxpr = jaxpr.replace(eqns=[swapped(equation, made_by) for equation in jaxpr.eqns])
        return with_term_sums(jaxpr, (lax.reduce_sum_p, _TWINS[lax.reduce_sum_p]))

    def swapped(equation: JaxprEqn, made_by: dict[int, JaxprEqn]) -> JaxprEqn:
        primitive = equation.primitive
        if not fast:
            return equation.replace(primitive=_ORIGINALS.get(primitive, primitive))
        if primitive is lax.reduce_sum_p and not _joins_arrays(made_by.get(id(equation.invars[0]))):
            return equation
        if primitive is lax.pow_p and _exponent(equation) in _SHORT_POWERS and _gains(equation):
            return equation.replace(primitive=_SHORT_POWERS[_exponent(equation)])
        if primitive in _TWINS and _gains(equation) and id(equation) not in spared:
            return equation.replace(primitive=_TWINS[primitive])
        return equation

    return _throughout(_with_originals, _throughout(with_twins, jaxpr), _CALLS - {"term_sum"})


def _throughout(change: Callable[[Jaxpr], Jaxpr], value: Any, calls: set[str] = _CALLS) -> Any:
    """Change a jaxpr and those that it calls, the innermost first."""
    within = functools.partial(_throughout, change, calls=calls)

    def opened(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in calls:
            return equation
        return equation.replace(params={k: within(v) for k, v in equation.params.items()})

    if isinstance(value, Jaxpr):
        return change(value.replace(eqns=list(map(opened, value.eqns))))
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=within(value.jaxpr))
    return tuple(map(within, value)) if type(value) is tuple else value


def _with_originals(jaxpr: Jaxpr) -> Jaxpr:
    equations = []
    for equation in jaxpr.eqns:
        unread = equation.replace(outvars=[Var(result.aval) for result in equation.outvars])
        if equation.primitive in _ORIGINALS:
            equations.append(unread.replace(primitive=_ORIGINALS[equation.primitive]))
        elif equation.primitive is term_sum_p:
            plain = functools.partial(step_by_step, terms=rewrite(equation.params["terms"], False))
            (call,) = jax.make_jaxpr(jax.jit(plain))(*(a.aval for a in equation.invars)).eqns
            equations.append(unread.replace(primitive=call.primitive, params=call.params))
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _without_originals(jaxpr: Jaxpr) -> Jaxpr:
    """Drop those of an earlier rewrite, such as an inner search's."""
    pairs = zip(jaxpr.eqns, [*jaxpr.eqns[1:], None], strict=False)
    read = set(map(id, [*jaxpr.outvars, *(atom for e in jaxpr.eqns for atom in e.invars)]))

    def is_original(equation: JaxprEqn, twin: JaxprEqn | None) -> bool:
        has_twin = twin is not None and twin.primitive in (*_ORIGINALS, term_sum_p)
        return has_twin and not equation.effects and read.isdisjoint(map(id, equation.outvars))

    return jaxpr.replace(eqns=[e for e, following in pairs if not is_original(e, following)])


def _small_calls(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Find the costly functions that act on few numbers, outside any loop.

    This goes by one candidate, so that values never depend on the size of a batch.
    """
    for equation in jaxpr.eqns:
        primitive = equation.primitive
        if primitive.name in _CALLS - {"scan", "while"}:
            for inner in jaxprs_in_params(equation.params):
                yield from _small_calls(inner)
        is_costly = primitive in _TWINS and primitive is not lax.reduce_sum_p and _gains(equation)
        if is_costly and equation.outvars[0].aval.size < _SMALL:  # type: ignore[attr-defined]
            yield equation


def _gains(equation: JaxprEqn) -> bool:
    """Whether the twin applies, and measures faster. docs/speed.md lists the cases."""
    types = {str(operand.aval.dtype) for operand in equation.invars}  # type: ignore[attr-defined]
    if types not in ({"float32"}, {"float64"}) or equation.params.get("accuracy") is not None:
        return False
    return equation.primitive is not lax.pow_p or _exponent(equation) not in _SIMPLE_EXPONENTS


def _exponent(power: JaxprEqn) -> float | None:
    exponent = power.invars[1]
    return float(exponent.val) if isinstance(exponent, Literal) else None


def _joins_arrays(terms: JaxprEqn | None) -> bool:
    """XLA's kernel library is quick with a sum such as that of x², and slow with a longer one."""
    operands = [] if terms is None else terms.invars
    return len({id(atom) for atom in operands if getattr(atom.aval, "shape", ())}) > 1


def _in_one_loop(
    function: Callable[..., Array],
    out_of_range: Callable[..., Array] | None,
    built_in: Callable[..., Array],
    *operands: Array,
) -> Array:
    """Apply an elementwise function in a flat kernel, which XLA cannot fuse into short loops."""
    if any(is_sharded(jax.typeof(operand)) for operand in operands):  # which cannot be flattened
        return built_in(*operands)
    shape = jnp.broadcast_shapes(*(operand.shape for operand in operands))

    def flat(operands: tuple[Array, ...]) -> list[Array]:
        # A scalar stays one, so that the work on it is done once.
        return [jnp.broadcast_to(x, shape).ravel() if x.ndim else x for x in operands]

    def in_range(*operands: Array) -> Array:
        return function(*flat(operands))

    if out_of_range is None:
        return own_kernel(in_range, *operands).reshape(shape)

    def mixed(*operands: Array) -> Array:
        # An element's value must not depend on which others share its batch.
        beyond, values = out_of_range(*flat(operands)), built_in(*flat(operands))
        return jnp.where(beyond, values, in_range(*operands))

    return lax.cond(jnp.any(out_of_range(*operands)), mixed, in_range, *operands).reshape(shape)


def _short_power(y: float, built_in: Callable[..., Array], x: Array, _: Array) -> Array:
    """Use a few products, and for half of one a square root."""
    if y % 1 == 0:
        return x ** int(y)
    return jnp.where(x == -jnp.inf, jnp.inf, abs(x ** int(y) * jnp.sqrt(x)))


def _fused_sum(built_in: Callable[..., Array], terms: Array) -> Array:
    # The select changes nothing, but keeps XLA from handing the terms to a slower kernel library.
    return built_in(jnp.where(jnp.isnan(terms), jnp.nan, terms))


def _twin(
    original: Primitive, define_batching: Callable[..., None], on_cpu: Callable[..., Array]
) -> Primitive:
    """Make a primitive like `original`, lowered for a CPU as `on_cpu(built_in, *operands)`."""
    twin = Primitive(f"fast_{original.name}")

    def lowered_for_cpu(*operands: Array, **params: Any) -> Array:
        return on_cpu(functools.partial(original.bind, **params), *operands)

    def jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
        slope = ad.primitive_jvps[original](primals, tangents, **params)[1]
        return twin.bind(*primals, **params), slope

    twin.def_impl(original.bind)
    twin.def_effectful_abstract_eval(original.abstract_eval)
    define_batching(twin)
    ad.primitive_jvps[twin] = jvp
    mlir.register_lowering(twin, mlir.lower_fun(original.bind, multiple_results=False))
    mlir.register_lowering(twin, mlir.lower_fun(lowered_for_cpu, multiple_results=False), "cpu")
    return twin


def _elementwise(function: Callable[..., Array], out_of_range: Any = None) -> Callable[..., Array]:
    return functools.partial(_in_one_loop, function, out_of_range)


_UNARY = {
    lax.sin_p: _elementwise(elementary.sin, elementary.angle_too_large),
    lax.cos_p: _elementwise(elementary.cos, elementary.angle_too_large),
    lax.tan_p: _elementwise(elementary.tan, elementary.angle_too_large),
    lax.log_p: _elementwise(elementary.log),
    lax.log1p_p: _elementwise(elementary.log1p),
}
_TWINS = {p: _twin(p, batching.defvectorized, on_cpu) for p, on_cpu in _UNARY.items()}
_TWINS[lax.pow_p] = _twin(
    lax.pow_p,
    batching.defbroadcasting,
    _elementwise(elementary.power, elementary.exponent_too_large),
)
_TWINS[lax.reduce_sum_p] = _twin(lax.reduce_sum_p, batching.defreducer, _fused_sum)
_SHORT_POWERS: dict[float | None, Primitive] = {
    y: _twin(lax.pow_p, batching.defbroadcasting, functools.partial(_short_power, y))
    for y in (1.5, 2.5, 3.0, 3.5, 4.0)
}
_ORIGINALS = {twin: original for original, twin in _TWINS.items()}
_ORIGINALS |= dict.fromkeys(_SHORT_POWERS.values(), lax.pow_p)
