"""Rewrite a jaxpr so that its costly operations run in long vector loops on a CPU.

Each is swapped for a twin primitive that differs only in how it is lowered for a CPU. Lowering
comes after every `vmap`, so it sees all runs and candidates as one array.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from . import elementary
from .transforms import own_kernel

_SIMPLE_EXPONENTS = -1, 0, 0.5, 1, 2  # which XLA turns into plain arithmetic itself
# Their bodies are only ever evaluated, unlike a reduction's or a Pallas kernel's.
_CALLS = {"jit", "closed_call", "scan", "while", "cond", "checkpoint", "remat", "remat2"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call"}


def rewrite(jaxpr: Any, fast: bool) -> Any:
    """Put the twins in, or take them out, throughout a jaxpr, a closed one or a tuple of them."""
    if isinstance(jaxpr, Jaxpr):
        return jaxpr.replace(eqns=[_rewrite_equation(equation, fast) for equation in jaxpr.eqns])
    if isinstance(jaxpr, ClosedJaxpr):
        return jaxpr.replace(jaxpr=rewrite(jaxpr.jaxpr, fast))
    return tuple(rewrite(part, fast) for part in jaxpr) if type(jaxpr) is tuple else jaxpr


def _rewrite_equation(equation: JaxprEqn, fast: bool) -> JaxprEqn:
    if equation.primitive.name in _CALLS:
        return equation.replace(params={k: rewrite(v, fast) for k, v in equation.params.items()})
    if not fast:
        return equation.replace(primitive=_ORIGINALS.get(equation.primitive, equation.primitive))
    if equation.primitive in _TWINS and _gains(equation):
        return equation.replace(primitive=_TWINS[equation.primitive])
    return equation


def _gains(equation: JaxprEqn) -> bool:
    """Whether the twin applies, and measures faster. docs/speed.md has the figures."""
    types = {str(operand.aval.dtype) for operand in equation.invars}  # type: ignore[attr-defined]
    if types not in ({"float32"}, {"float64"}) or equation.params.get("accuracy") is not None:
        return False
    if equation.primitive in (lax.log_p, lax.log1p_p):
        return types == {"float64"} and jax.__version_info__ < (0, 12)
    if equation.primitive is lax.exp_p:
        return types == {"float64"}
    if equation.primitive is lax.pow_p:
        exponent = equation.invars[1]
        return not (isinstance(exponent, Literal) and exponent.val in _SIMPLE_EXPONENTS)
    return True


def _in_one_loop(
    function: Callable[..., Array],
    out_of_range: Callable[..., Array] | None,
    built_in: Callable[..., Array],
    *operands: Array,
) -> Array:
    """Apply an elementwise function in a flat kernel, which XLA cannot fuse into short loops."""
    shaped = jnp.broadcast_arrays(*operands)
    flat = [operand.ravel() for operand in shaped]
    if out_of_range is None:
        return own_kernel(function, *flat).reshape(shaped[0].shape)

    def mixed(*flat: Array) -> Array:
        # An element's value must not depend on which others share its batch.
        return jnp.where(out_of_range(*flat), built_in(*flat), function(*flat))

    def unflattened(branch: Callable[..., Array]) -> Callable[..., Array]:
        return lambda *shaped: branch(*(operand.ravel() for operand in shaped))

    needs_built_in = jnp.any(out_of_range(*operands))
    values = lax.cond(needs_built_in, unflattened(mixed), unflattened(function), *shaped)
    return values.reshape(shaped[0].shape)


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
    lax.exp_p: _elementwise(elementary.exp),
}
_TWINS = {p: _twin(p, batching.defvectorized, on_cpu) for p, on_cpu in _UNARY.items()}
_TWINS[lax.pow_p] = _twin(
    lax.pow_p,
    batching.defbroadcasting,
    _elementwise(elementary.power, elementary.exponent_too_large),
)
_TWINS[lax.reduce_sum_p] = _twin(lax.reduce_sum_p, batching.defreducer, _fused_sum)
_ORIGINALS = {twin: original for original, twin in _TWINS.items()}
