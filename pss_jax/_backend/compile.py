"""Compile an entry point once per structure, with settings that suit the platform."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import get_opaque_trace_state

from .hardware import device_for, require_bytes

# docs/speed.md says what each is for.
_FOR_SPEED: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Keep matrix products in the kernel library, but not chains of arithmetic that end in a sum.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_FOR_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_FOR_COMPILE_TIME = {"xla_cpu_use_fusion_emitters": False}
# Up to so many multiplications in a call, LLVM's optimiser takes longer than it saves in a run.
_LITTLE_WORK = 500_000
_PROGRAMS_KEPT = 16
SMALLER_SEARCH = "use a smaller population or batch, fewer variables or less data"


class Tuning(NamedTuple):
    """What a program for a CPU is built for, beside speed."""

    one_core: bool = False  # as it runs side by side with others
    compile_time: bool = False
    optimisation: int | None = None  # LLVM's level, if not the usual one


QUICK_TO_COMPILE = Tuning(compile_time=True, optimisation=2)


def tuning_for(multiplications: int) -> Tuning:
    """Tune a program that Python calls now and then, by the work in each call."""
    is_little = multiplications <= _LITTLE_WORK
    return QUICK_TO_COMPILE._replace(optimisation=0) if is_little else QUICK_TO_COMPILE


def at_top_level() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation encloses the caller."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def is_eager() -> bool:
    """Whether `jax.disable_jit` is on, so that functions should run on real values."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def debugs_nans() -> bool:
    return bool(jax.config.jax_debug_nans)  # type: ignore[attr-defined]


def jax_settings() -> tuple[Any, ...]:
    """Give this thread's settings, any of which may change what a function traces to."""
    return *jax.config.values.values(), jax.sharding.get_abstract_mesh()


def call(function: Callable[..., Any], *args: Any, tuning: Tuning = Tuning(), **static: Any) -> Any:
    """Compile and call `function(*args, **static)`, or refuse it if it cannot fit in memory.

    JAX's own cache would keep thousands of programs alive when each call brings a fresh
    lambda. This one keeps the last few.
    """
    if is_eager():
        with jax.debug_nans(False):  # our own NaN only marks a gap; a `Traced` turns it on again
            return function(*jax.tree.map(_as_argument, args), **static)
    leaves, structure = jax.tree.flatten(args)
    if not at_top_level():
        return _jit(function, structure, None, **static)(*leaves)
    device = device_for(leaves)
    program = _jit(function, structure, _if_tunable(tuning, device), **static)
    known, key = _executables(program), (device, *map(np.shape, leaves))
    if key not in known:
        compiled = program.lower(*leaves).compile()  # which the call below reuses
        require_bytes({SMALLER_SEARCH: sum(Memory.of(compiled))}, device=device)
        known[key] = compiled
    return program(*leaves)


def _as_argument(leaf: Any) -> jax.Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)


class Memory(NamedTuple):
    """The bytes that a compiled program needs on each of its devices."""

    arguments: int
    results: int
    scratch: int

    @classmethod
    def of(cls, compiled: Any) -> "Memory":
        if (found := compiled.memory_analysis()) is None:  # the backend does not say
            return cls(0, 0, 0)
        arguments, results = found.argument_size_in_bytes, found.output_size_in_bytes
        return cls(arguments, results, found.temp_size_in_bytes)


class Executable(NamedTuple):
    call: Callable[..., Any]  # of leaves; it needs none of the calling thread's settings
    calls_out: bool  # to code outside XLA, so that it must stay in the calling thread
    memory: Memory


def executable(
    function: Callable[..., Any], structure: Any, leaves: list[Any], tuning: Tuning, **static: Any
) -> Executable:
    """Compile `function` now, for arguments of this structure and with leaves like these."""
    if is_eager():

        def eagerly(*leaves: Any) -> Any:
            return call(function, *structure.unflatten(leaves), **static)

        return Executable(eagerly, True, Memory(0, 0, 0))
    program = _jit(function, structure, _if_tunable(tuning, device_for(leaves)), **static)
    places = [(x.sharding, x.committed) for x in leaves if isinstance(x, jax.Array)]
    key = *map(jax.typeof, leaves), *places, jax_settings()
    known = _executables(program)
    if key not in known:
        lowered = program.lower(*leaves)
        compiled = lowered.compile()
        known[key] = Executable(compiled, "custom_call" in lowered.as_text(), Memory.of(compiled))
        if debugs_nans():  # which is this thread's setting, and needs a function to run again
            known[key] = Executable(program, True, Memory.of(compiled))
    return known[key]  # type: ignore[no-any-return]


@functools.lru_cache(_PROGRAMS_KEPT)
def _executables(program: Any) -> dict[Any, Any]:
    return {}


register_backend_cache(_executables, "pss_jax")  # so that `jax.clear_caches` empties it


def _if_tunable(tuning: Tuning, device: Any) -> Tuning | None:
    # XLA takes options only for a whole program.
    return tuning if at_top_level() and device.platform == "cpu" else None


def _jit(*key: Any, **static: Any) -> Any:
    return _jitted(*key, debugs_nans(), **static)  # for which JAX itself would not trace again


@functools.lru_cache(_PROGRAMS_KEPT)
def _jitted(
    function: Callable[..., Any], structure: Any, tuning: Tuning | None, _: bool, /, **static: Any
) -> Any:
    def program(*leaves: Any) -> Any:
        return function(*structure.unflatten(leaves), **static)

    program.__name__ = function.__name__
    options: dict[str, Any] = {}
    if tuning is not None:
        options |= _FOR_SPEED
        options |= _FOR_ONE_CORE if tuning.one_core else {}
        options |= _FOR_COMPILE_TIME if tuning.compile_time else {}
        is_off = jax.config.values["jax_disable_most_optimizations"]
        if tuning.optimisation is not None and not is_off:
            options["xla_backend_optimization_level"] = tuning.optimisation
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
