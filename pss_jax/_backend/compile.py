"""Compile an entry point once per structure, with settings that suit the platform."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

# docs/speed.md says what each is for.
_FOR_SPEED: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Keep matrix products in the kernel library, but not chains of arithmetic that end in a sum.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_CPU_OPTIONS = {
    "speed": _FOR_SPEED,
    # For programs that run side by side.
    "one core": _FOR_SPEED | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
    "compile time": _FOR_SPEED | {"xla_cpu_use_fusion_emitters": False},
}
_PROGRAMS_KEPT = 16
_calls_out: weakref.WeakKeyDictionary[Any, dict[Any, bool]] = weakref.WeakKeyDictionary()


def at_top_level() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses the caller."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def jax_settings() -> tuple[Any, ...]:
    """Give this thread's settings, any of which may change what a function traces to."""
    return *jax.config.values.values(), jax.sharding.get_abstract_mesh()


def call(function: Callable[..., Any], *args: Any, tuning: str = "speed", **static: Any) -> Any:
    """Compile and call `function(*args, **static)`.

    JAX's own cache would keep thousands of programs alive when each call brings a fresh
    lambda. This one keeps the last few.
    """
    leaves, structure = jax.tree.flatten(args)
    return _jit(function, structure, _if_tunable(tuning), **static)(*leaves)


class Executable(NamedTuple):
    call: Callable[..., Any]  # of leaves; it needs none of the calling thread's settings
    calls_out: bool  # to code outside XLA


def executable(
    function: Callable[..., Any], structure: Any, leaves: list[Any], tuning: str, **static: Any
) -> Executable:
    """Compile `function` now, for arguments of this structure and with leaves like these."""
    program = _jit(function, structure, _if_tunable(tuning), **static)
    lowered = program.lower(*leaves)  # JAX caches this step and the next
    compiled = lowered.compile()
    known, types = _calls_out.setdefault(program, {}), (*map(jax.typeof, leaves), jax_settings())
    if types not in known:
        known[types] = "custom_call" in lowered.as_text()
    return Executable(compiled, known[types])


def _if_tunable(tuning: str) -> str | None:
    # XLA takes options only for a whole program.
    return tuning if at_top_level() and jax.default_backend() == "cpu" else None


@functools.lru_cache(_PROGRAMS_KEPT)
def _jit(function: Callable[..., Any], structure: Any, tuning: str | None, **static: Any) -> Any:
    def program(*leaves: Any) -> Any:
        return function(*structure.unflatten(leaves), **static)

    program.__name__ = function.__name__
    options = {} if tuning is None else _CPU_OPTIONS[tuning]
    known = {name: value for name, value in options.items() if _is_known(name, value)}
    return jax.jit(program, compiler_options=known or None)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases, and an unknown one is an error."""
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
