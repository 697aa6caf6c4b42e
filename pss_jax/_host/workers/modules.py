"""Find the settings in modules that a function reads, and compare them between processes.

Another process imports a module afresh, so it misses what was assigned since, and sees a file
that was edited since. Worker processes get this module, so it needs no JAX.
"""

import contextlib
import dis
import functools
import gc
import hashlib
import importlib.machinery
import os
import re
import stat
import sys
import tempfile
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_MOST_OBJECTS = 200_000
_DEEPEST = 20
_NOT_SEARCHED = {"jax", "jaxlib", "numpy", "scipy", "pss_jax", "pss_functions"}
_NOT_SEARCHED |= {"_pytest"}  # which it adds to every `assert`, and which leads everywhere
# The standard library's other objects are files, locks, loggers and such: each process's own.
_DATA_MODULES = {"builtins", "collections", "functools", "types", "enum", "array", "argparse"}
_DATA_MODULES |= {"configparser", "datetime", "decimal", "fractions", "re"}
_SCALARS = bool, int, float, complex, str, os.PathLike, np.generic
_RUNNING = types.FrameType, types.GeneratorType, types.TracebackType


class Name(NamedTuple):
    module: str
    path: str  # such as "TARGET", "Model.scale" or "loss.__code__"
    imported_late: bool = False  # inside a function, so perhaps not yet in a worker
    main_file: str | None = None  # tells the caller's `__main__` from a worker's own

    def __str__(self) -> str:
        return f"{self.module}.{self.path}"


def settings(roots: tuple[Any, ...], with_main: bool) -> dict[Name, Any]:
    """Give the globals, class attributes and code that calls of `roots` may read."""
    found = _Search(roots).found()
    return {name: value for name, value in found.items() if with_main or name.module != "__main__"}


def digests(values: dict[Name, Any]) -> dict[Name, str]:
    return {name: _digest(value, ()) for name, value in values.items()}


def differing(expected: dict[Name, str]) -> list[Name]:
    """Name the settings that are missing or different in this process."""
    names = []
    for name, digest in expected.items():
        if (module := _module_here(name)) is not None:
            try:
                if _digest(_at(module, name.path.split(".")), ()) != digest:
                    names.append(name)
            except AttributeError:
                names.append(name)
    return names


def assign(values: dict[Name, Any]) -> None:
    for name in sorted(values, key=str):  # an owner comes before its attributes
        if (module := _module_here(name)) is not None:
            *owner, attribute = name.path.split(".")
            with contextlib.suppress(AttributeError):  # its owner could not be sent
                setattr(_at(module, owner), attribute, values[name])


def _module_here(name: Name) -> Any:
    """Give None where this process does not use the module, as the functions came by value."""
    if name.imported_late:
        with contextlib.suppress(ImportError):
            importlib.import_module(name.module)
    module = sys.modules.get(name.module)
    is_other_main = (
        name.module == "__main__" and getattr(module, "__file__", None) != name.main_file
    )
    return None if is_other_main else module


def _at(owner: Any, path: list[str]) -> Any:
    return functools.reduce(getattr, path, owner)


class _Search:
    """Follow references from the roots. Of a module, only what some code names counts."""

    def __init__(self, roots: tuple[Any, ...]):
        self._pending: list[Any] = [roots]
        self._seen: dict[int, Any] = {}
        self._values: dict[tuple[str, str], Any] = {}
        self._modules: list[types.ModuleType] = []
        self._words: set[str] = set()
        self._imported_late: set[str] = set()
        # An installed package is the user's own if it holds the objective.
        objective = getattr(roots[0], "func", getattr(roots[0], "objective", roots[0]))
        self._home = _package(str(getattr(objective, "__module__", None)))

    def found(self) -> dict[Name, Any]:
        while self._pending and len(self._seen) < _MOST_OBJECTS:
            if id(item := self._pending.pop()) not in self._seen:
                self._seen[id(item)] = item
                self._visit(item)
            if not self._pending:  # now that more words are known
                for module in self._modules:
                    self._module(module)
        main = getattr(sys.modules.get("__main__"), "__file__", None)
        return {
            Name(module, path, module in self._imported_late, main): value
            for (module, path), value in self._values.items()
        }

    def _visit(self, item: Any) -> None:
        if isinstance(item, types.ModuleType):
            if _is_searched(item.__name__) and sys.modules.get(item.__name__) is item:
                self._modules.append(item)
        elif isinstance(item, types.FunctionType):
            self._function(item)
        elif isinstance(item, type):
            self._class(item)
        elif not _is_per_process(item) and item is not sys.modules:
            self._pending += [type(item), *filter(gc.is_tracked, gc.get_referents(item))]

    def _function(self, function: types.FunctionType) -> None:
        self._pending += [function.__closure__, function.__defaults__, function.__kwdefaults__]
        self._pending.append(vars(function))
        module = str(function.__globals__.get("__name__"))
        if not _is_searched(module):
            return
        is_importable = getattr(sys.modules.get(module), "__dict__", None) is function.__globals__
        for operation, word in _words(function.__code__):
            self._words.add(word)
            if operation == "IMPORT_NAME" and self._is_users(module):
                self._import(word, function.__globals__.get("__package__"))
            elif operation == "LOAD_GLOBAL" and word in function.__globals__:
                self._pending.append(value := function.__globals__[word])
                if is_importable:
                    self._note(module, word, value)
        # An import hook, such as pytest's, gives other code than a worker's plain import would.
        loader = function.__globals__.get("__loader__")
        if is_importable and type(loader) is importlib.machinery.SourceFileLoader:
            self._code(module, function)

    def _code(self, module: str, function: types.FunctionType) -> None:
        path = function.__qualname__.split(".")
        with contextlib.suppress(AttributeError):  # a local function has no such path
            while _at(sys.modules[module], path) is not function and len(path) < _DEEPEST:
                path.append("__wrapped__")
            for part in "__code__", "__defaults__", "__kwdefaults__":
                if (value := getattr(function, part)) and len(path) < _DEEPEST:
                    self._note(module, ".".join([*path, part]), value)

    def _import(self, word: str, package: str | None) -> None:
        for name in word, f"{package}.{word}".rstrip("."):
            if name in sys.modules:
                self._imported_late.add(name)
                self._pending += [sys.modules[name], sys.modules.get(_package(name))]

    def _class(self, kind: type) -> None:
        if not self._is_users(module := str(kind.__module__)):
            return
        self._pending += [*kind.__bases__, *vars(kind).values()]
        with contextlib.suppress(AttributeError):
            if _at(sys.modules.get(module), kind.__qualname__.split(".")) is kind:
                for word, value in vars(kind).items():
                    is_managed = word.endswith("_") or word in ("_abc_impl", "_field_defaults")
                    is_method = isinstance(value, types.FunctionType)
                    if not is_managed and (is_method or not hasattr(type(value), "__get__")):
                        self._note(module, f"{kind.__qualname__}.{word}", value)

    def _module(self, module: types.ModuleType) -> None:
        is_users = self._is_users(module.__name__)
        for word, value in list(vars(module).items()):
            # A number may be looked up by a name that is computed.
            if word[:2] != "__" and (word in self._words or (is_users and _is_scalar(value))):
                self._note(module.__name__, word, value)
                if id(value) not in self._seen:
                    self._pending.append(value)

    def _note(self, module: str, path: str, value: Any) -> None:
        # A library's other globals are its caches and registries.
        is_setting = self._is_users(module) or (_is_scalar(value) and path[0] != "_")
        if is_setting and not isinstance(value, types.ModuleType):
            self._values[module, path] = value

    def _is_users(self, module: str) -> bool:
        file = str(getattr(sys.modules.get(module), "__file__", ""))
        installed = "site-packages" in file or "dist-packages" in file
        return _is_searched(module) and (not installed or _package(module) == self._home)


def _words(code: types.CodeType) -> Iterator[tuple[str, str]]:
    """Give the names and strings in code and its inner functions, each after its operation."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _words(instruction.argval)
        elif isinstance(instruction.argval, str) and "FAST" not in instruction.opname:
            yield instruction.opname, instruction.argval


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_searched(module: str) -> bool:
    package = _package(module)
    return package == "__main__" or not (
        package in sys.stdlib_module_names or package in _NOT_SEARCHED
    )


def _is_scalar(value: Any) -> bool:
    return isinstance(value, _SCALARS)


def _is_per_process(item: Any) -> bool:
    module = str(type(item).__module__)
    if isinstance(item, _RUNNING) or module.startswith("numpy.random"):
        return True
    is_standard = _package(module) in sys.stdlib_module_names and module != "__main__"
    return is_standard and _package(module) not in _DATA_MODULES


def _digest(item: Any, within: tuple[int, ...]) -> str:
    """Stand for a value in a way that, unlike its pickle, is the same in every process."""
    if isinstance(item, str | os.PathLike):
        return ascii(_without_own_names(os.fsdecode(item)))
    if item is None or type(item) in (bool, int, float, complex):
        return hex(item) if type(item) is int else repr(item)
    if id(item) in within or len(within) > _DEEPEST:
        return "..."
    try:
        parts = _parts(item)
    except Exception:  # which cannot be pickled, such as a connection
        parts = []
    if isinstance(parts, bytes | np.ndarray):
        return hashlib.sha256(parts).hexdigest()  # type: ignore[arg-type]
    texts = [_digest(part, (*within, id(item))) for part in parts]
    texts = sorted(texts) if isinstance(item, set | frozenset) else texts
    return hashlib.sha256(repr([type(item).__name__, texts]).encode()).hexdigest()


def _parts(item: Any) -> Any:
    if isinstance(item, bytes):
        return item
    if type(item) in (np.ndarray, np.memmap) and not item.dtype.hasobject:
        is_bytes = item.dtype == np.uint8 and item.ndim == 1 and item.flags.c_contiguous
        return item if is_bytes else [item.shape, str(item.dtype), item.ravel().view(np.uint8)]
    if isinstance(item, np.ndarray):
        return [item.tolist()]
    if type(item).__module__.startswith("jax") and hasattr(item, "__array__"):
        is_key = str(item.dtype).startswith("key")
        return [np.asarray(sys.modules["jax"].random.key_data(item) if is_key else item)]
    if isinstance(item, tuple | list | set | frozenset):
        return list(item)
    if isinstance(item, dict):
        return list(item.items())
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, types.FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        # Its name does not tell one lambda from another.
        is_lambda = item.__name__ == "<lambda>"
        module = str(item.__module__).replace("__mp_main__", "__main__")
        return [module, item.__qualname__, cells, is_lambda and (item.__code__, item.__defaults__)]
    if isinstance(item, type | types.ModuleType):
        return [item.__name__]
    if hasattr(item, "__wrapped__"):
        return [item.__wrapped__]
    if _is_per_process(item):
        return []
    reduced = item.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _without_own_names(text: str) -> str:
    """Hide this process's id and a folder from `mkdtemp`, which workers must not come to share."""
    root = tempfile.gettempdir() + os.sep
    if text.startswith(root):
        folder, _, rest = text.removeprefix(root).partition(os.sep)
        with contextlib.suppress(OSError, ValueError):
            if os.stat(root + folder).st_mode == stat.S_IFDIR | 0o700:
                text = f"<private>{rest}"
    pid = str(os.getpid())
    return re.sub(rf"(?<!\d){pid}(?!\d)", "<pid>", text) if pid in text else text
