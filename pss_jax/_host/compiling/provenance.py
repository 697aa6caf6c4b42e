"""Tell the user's code from libraries that only compute, and read what a function refers to."""

import builtins
import contextlib
import dis
import enum
import functools
import sys
import types
from typing import Any

import jax
import numpy as np

# Modules whose functions compute from their arguments alone, and the exceptions among them.
_COMPUTING = (
    *("jax", "jaxlib", "ml_dtypes", "numpy", "scipy.constants", "pss_jax", "pss_functions"),
    *("chex", "diffrax", "equinox", "flax", "jaxtyping", "lineax", "optax", "optimistix"),
    *("abc", "builtins", "cmath", "collections", "dataclasses", "enum", "functools", "itertools"),
    *("math", "operator", "reprlib", "types", "typing", "_collections", "_functools", "_operator"),
)
_NOT_COMPUTING = (
    *("numpy.random", "numpy.ctypeslib", "numpy.fromfile", "numpy.memmap", "numpy.genfromtxt"),
    *("numpy.load", "numpy.loadtxt", "numpy.save", "numpy.savetxt", "numpy.savez"),
    *("numpy.savez_compressed", "jax.numpy.load", "jax._src.numpy.lax_numpy.load"),
    *("builtins.print", "builtins.input", "builtins.eval", "builtins.exec", "builtins.globals"),
    *("builtins.breakpoint", "builtins.id", "builtins.__import__"),
)
_EFFECT_METHODS = {"tofile", "dump"}  # of arrays
# Of the standard library's types, only these keep all their state in sight.
_TRANSPARENT = {"object", "SimpleNamespace", "OrderedDict", "defaultdict", "_lru_cache_wrapper"}
_TRANSPARENT |= {
    "_tuplegetter",
    "method_descriptor",
    "wrapper_descriptor",
    "_HAS_DEFAULT_FACTORY_CLASS",
}


class Origin(enum.Enum):
    USER = enum.auto()  # or a third party's JAX code: to be read through
    LIBRARY_CONSTANT = enum.auto()  # such as `jnp.sin`
    LIBRARY_OBJECT = enum.auto()  # such as `jax.vmap(f)`: not read, but what it holds is read
    UNKNOWN = enum.auto()


def origin_of(item: Any) -> tuple[Origin, str]:
    """Classify a module, class, function or instance, and give its dotted name."""
    if isinstance(item, types.ModuleType):
        origin = _origin_of_name(item.__name__, item)
        return origin, item.__name__
    if type(item).__name__ == "cython_function_or_method":
        return Origin.UNKNOWN, f"{item.__module__}.{item.__qualname__}"
    if isinstance(item, types.FunctionType):
        module = str(item.__globals__.get("__name__"))  # `wraps` overwrites `__module__`
        name = f"{module}.{item.__code__.co_name}"
    else:
        named = item if isinstance(item, type | types.BuiltinFunctionType) else type(item)
        module = named.__module__ or "builtins"
        name = f"{module}.{named.__name__}"
    origin = _origin_of_name(name, sys.modules.get(module))
    if origin is not Origin.LIBRARY_CONSTANT:
        return origin, name
    if public_name := _exported_as(item):
        if _origin_of_name(public_name, sys.modules[item.__module__]) is origin:
            return origin, public_name
        if _within(public_name, _NOT_COMPUTING):
            return Origin.UNKNOWN, public_name
    if isinstance(item, type | types.BuiltinFunctionType | np.ufunc):
        return origin, name
    in_standard_library = module.partition(".")[0] in sys.stdlib_module_names
    if (in_standard_library or module.startswith("numpy")) and not isinstance(
        item, types.FunctionType
    ):
        is_index_trick = "index_tricks" in module  # such as `np.r_`
        if not (type(item).__name__ in _TRANSPARENT or is_index_trick):
            return Origin.UNKNOWN, name
    return Origin.LIBRARY_OBJECT, name


def _exported_as(item: Any) -> str | None:
    """Give the name under which a module holds this very object, if it does."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        if vars(sys.modules[item.__module__])[item.__name__] is item:
            return f"{item.__module__}.{item.__name__}"
    return None


def _within(name: str, prefixes: tuple[str, ...]) -> bool:
    return any(name == prefix or name.startswith(prefix + ".") for prefix in prefixes)


@functools.lru_cache(4096)
def _origin_of_name(name: str, module: types.ModuleType | None) -> Origin:
    if _within(name, _NOT_COMPUTING):
        return Origin.UNKNOWN
    if _within(name, _COMPUTING):
        return Origin.LIBRARY_CONSTANT
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names and package != "__main__":
        return Origin.UNKNOWN
    file = str(getattr(module, "__file__", None) or ".py")
    if not file.endswith(".py") and package != "__main__":
        return Origin.UNKNOWN
    installed = "site-packages" in file or "dist-packages" in file
    return Origin.UNKNOWN if installed and not _uses_jax(package) else Origin.USER


def _uses_jax(package: str) -> bool:
    modules = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] == package]
    values = (value for module in modules for value in getattr(module, "__dict__", {}).values())
    return any(value is jax or value is jax.numpy for value in values)


def references(function: types.FunctionType, with_globals: bool) -> tuple[list[Any], str | None]:
    """List the values that a function names, and word any obstacle in its code itself."""
    code, scope = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            scope[name] = cell.cell_contents
    if not with_globals:
        return list(scope.values()), None
    paths, obstacle = _read(code)
    values = []
    for is_global, name, *attributes in paths:
        if is_global:
            value = function.__globals__.get(name, getattr(builtins, name, None))
        else:
            value = scope.get(name)
        # Of a module, only what is named counts.
        while attributes and isinstance(value, types.ModuleType):
            value = getattr(value, attributes.pop(0), None)
        values.append(value)
    return values, obstacle


@functools.lru_cache(1024)
def _read(code: types.CodeType) -> tuple[list[list[Any]], str | None]:
    """Find the dotted names that code and its inner functions use, each after `is_global`."""
    paths: list[list[Any]] = []
    obstacle, in_path, previous = None, False, None
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        # A handler could swallow the error by which JAX says that it cannot trace something.
        if previous == "PUSH_EXC_INFO" and operation != "WITH_EXCEPT_START":
            obstacle = f"has a try statement in {code.co_name}"
        previous = operation
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            if name in _EFFECT_METHODS:
                obstacle = f"calls {name}"
            if in_path:
                paths[-1].append(name)
        elif operation in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL", "LOAD_DEREF", "STORE_DEREF"):
            paths.append([not operation.endswith("DEREF"), name])
            in_path = True
        elif operation != "EXTENDED_ARG":
            in_path = False
            if operation == "IMPORT_NAME" and not _is_computing(name):
                obstacle = f"imports {name}"
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_paths, inner_obstacle = _read(inner)
            paths, obstacle = paths + inner_paths, obstacle or inner_obstacle
    return paths, obstacle


def _is_computing(name: str) -> bool:
    return _within(name, _COMPUTING) and not _within(name, _NOT_COMPUTING)
