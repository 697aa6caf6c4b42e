"""Find the settings in modules that a function reads, and compare them between processes.

Another process imports a module afresh, so it misses what was assigned since, and sees a file
that was edited since. Pickling the modules by value would not do: it fails on a lock, shares each
process's own files, and misses a cached function or a late import.

A setting is named like "model:TARGET", "model:Part.mass" or "model:loss.__code__".
"""

import collections
import contextlib
import dataclasses
import dis
import gc
import importlib.machinery
import os
import pickle
import random
import re
import stat
import sys
import tempfile
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..digests import digest

_MOST_OBJECTS = 200_000
_NOT_SEARCHED = {"jax", "jaxlib", "numpy", "scipy", "pss_jax", "pss_functions", "pss_experiments"}
_NOT_SEARCHED |= {"_pytest"}  # which it adds to every `assert`, and which leads everywhere
# The standard library's other objects are files, locks, loggers and such: each process's own.
_DATA_MODULES = {"builtins", "collections", "functools", "types", "enum", "array", "argparse"}
_DATA_MODULES |= {"configparser", "datetime", "decimal", "fractions", "re"}
_SCALARS = bool, int, float, complex, str, os.PathLike, np.generic
_RUNNING = types.FrameType, types.GeneratorType, types.TracebackType
_agreed: dict[int, dict[str, str]] = collections.defaultdict(dict)  # digests, for each process


@dataclasses.dataclass
class Expected:
    """What a worker should find in its modules."""

    digests: dict[str, str]
    imported_late: set[str]  # inside a function, so perhaps not yet in a worker
    of_main: Any  # a function or class of `__main__`, which shows whether those travel by name
    pid: int
    values: dict[str, Any] = dataclasses.field(default_factory=dict)  # to take over

    def assign(self) -> None:
        self._import()
        for name in sorted(self.values):  # an owner comes before its attributes
            owner, attribute = re.fullmatch(r"(.*)[:.](.*)", name).groups()  # type: ignore[union-attr]
            setattr(_at(owner), attribute, self.values[name])

    def differing(self) -> list[str]:
        """Name what differs here. What has agreed once may since be changed by evaluations."""
        agreed, names = _agreed[os.getpid()], []
        self._import()
        for name, expected in self.digests.items():
            if agreed.get(name) != expected and (value := self.value(name)) is not ...:
                # A name may hold this process's id, or the same digits by chance.
                found = (_digest(value, pids) for pids in ([self.pid], [self.pid, os.getpid()]))
                if name in self.values or expected in found:
                    agreed[name] = expected
                else:
                    names.append(name)
        return names

    def _import(self) -> None:
        for module in self.imported_late:
            with contextlib.suppress(ImportError):
                importlib.import_module(module)

    def value(self, name: str) -> Any:
        """Give ... where this process does not use the module, as the functions came by value."""
        module = name.partition(":")[0]
        is_used = _is_in_main(self.of_main) if module == "__main__" else module in sys.modules
        return _at(name) if is_used else ...


class Search:
    """Follow references from the functions. Of a module, only what some code names counts."""

    def __init__(self, functions: list[Any], arguments: Any):
        self.settings: dict[str, Any] = {}
        self.generators: list[Any] = []
        self._pending: list[Any] = [functions, arguments]
        self._seen: dict[int, Any] = {}
        self._modules: list[types.ModuleType] = []
        self._words: set[str] = set()
        self._imported_late: set[str] = set()
        # An installed package is the user's own if it holds the objective.
        objective = getattr(functions[0], "func", functions[0])
        self._home = _package(str(getattr(objective, "__module__", None)))
        while self._pending and len(self._seen) < _MOST_OBJECTS:
            if id(item := self._pending.pop()) not in self._seen:
                self._seen[id(item)] = item
                self._visit(item)
            if not self._pending:  # now that more words are known
                for module in self._modules:
                    self._module(module)

    def expecting(self, settings: dict[str, Any]) -> Expected:
        digests = {name: _digest(value, [os.getpid()]) for name, value in settings.items()}
        of_main = next(filter(_is_in_main, self._seen.values()), None)
        return Expected(digests, self._imported_late, of_main, os.getpid())

    def _visit(self, item: Any) -> None:
        if isinstance(item, types.ModuleType):
            if _is_searched(item.__name__) and sys.modules.get(item.__name__) is item:
                self._modules.append(item)
        elif isinstance(item, types.FunctionType):
            self._function(item)
        elif isinstance(item, type):
            self._class(item)
        elif is_generator(item):
            self.generators.append(item)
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
        path = function.__qualname__
        while hasattr(found := _at(f"{module}:{path}"), "__wrapped__") and found is not function:
            path += ".__wrapped__"
        for part in ("__code__", "__defaults__", "__kwdefaults__") if found is function else ():
            if value := getattr(function, part):
                self._note(module, f"{path}.{part}", value)

    def _import(self, word: str, package: str | None) -> None:
        for name in word, f"{package}.{word}".rstrip("."):
            if name in sys.modules:
                self._imported_late.add(name)
                self._pending += [sys.modules[name], sys.modules.get(_package(name))]

    def _class(self, kind: type) -> None:
        if not self._is_users(module := str(kind.__module__)):
            return
        self._pending += [*kind.__bases__, *vars(kind).values()]
        if _at(f"{module}:{kind.__qualname__}") is not kind:
            return
        for word, value in vars(kind).items():
            is_managed = word.endswith("_") or word in ("_abc_impl", "_field_defaults")
            is_method = isinstance(value, types.FunctionType)
            if not is_managed and (is_method or not hasattr(type(value), "__get__")):
                self._note(module, f"{kind.__qualname__}.{word}", value)

    def _module(self, module: types.ModuleType) -> None:
        # A number may be looked up by a name that is computed.
        any_name = self._is_users(module.__name__) and self._words & {"getattr", "vars", "__dict__"}
        for word, value in list(vars(module).items()):
            is_read = word in self._words or (any_name and isinstance(value, _SCALARS))
            if is_read and not word.startswith("__"):
                self._note(module.__name__, word, value)
                if id(value) not in self._seen:
                    self._pending.append(value)

    def _note(self, module: str, path: str, value: Any) -> None:
        # A library's other globals are its caches and registries.
        is_setting = self._is_users(module) or (isinstance(value, _SCALARS) and path[0] != "_")
        if is_setting and not isinstance(value, types.ModuleType):
            self.settings[f"{module}:{path}"] = value

    def _is_users(self, module: str) -> bool:
        file = str(getattr(sys.modules.get(module), "__file__", ""))
        installed = "site-packages" in file or "dist-packages" in file
        return _is_searched(module) and (not installed or _package(module) == self._home)


def is_generator(item: Any) -> bool:
    numpys = np.random.Generator, np.random.BitGenerator, np.random.RandomState
    return isinstance(item, numpys) or type(item) is random.Random


def require_sendable(name: str, value: Any) -> None:
    if isinstance(value, types.FunctionType) and name == f"{value.__module__}:{value.__qualname__}":
        raise pickle.PicklingError("a function is sent by its name alone")


def _at(name: str) -> Any:
    """Give what has this name here, or else `NotImplemented`."""
    module, _, path = name.partition(":")
    found: Any = sys.modules.get(module)
    if module == "__main__":  # of which a spawned process has only a copy in `sys.modules`
        scopes = (f.__globals__ for f in vars(found).values() if isinstance(f, types.FunctionType))
        scope = next((s for s in scopes if s.get("__name__") == "__mp_main__"), vars(found))
        found = types.SimpleNamespace(**scope)
    for attribute in path.split(".") if path else ():
        found = getattr(found, attribute, NotImplemented)
    return found


def _is_in_main(item: Any) -> bool:
    is_mains = callable(item) and getattr(item, "__module__", None) in ("__main__", "__mp_main__")
    return is_mains and _at(f"__main__:{getattr(item, '__qualname__', '')}") is item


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


def _is_per_process(item: Any) -> bool:
    module = str(type(item).__module__)
    if isinstance(item, _RUNNING) or module.startswith("numpy.random"):
        return True
    is_standard = _package(module) in sys.stdlib_module_names and module != "__main__"
    return is_standard and _package(module) not in _DATA_MODULES


def _digest(value: Any, pids: list[int]) -> str:
    return digest(value, lambda item: _parts(item, pids))


def _parts(item: Any, pids: list[int]) -> Iterable[Any]:
    """Give what a setting consists of."""
    if isinstance(item, str | os.PathLike):
        return [os.fsencode(_without_own_names(os.fsdecode(item), pids))]
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, type | types.ModuleType):
        return [item.__name__]
    with contextlib.suppress(Exception):  # it cannot be pickled, as a connection cannot
        if isinstance(item, types.FunctionType):
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            # Its name does not tell one lambda from another.
            code = item.__name__ == "<lambda>" and (item.__code__, item.__defaults__)
            return [str(item.__module__).replace("__mp_", "__"), item.__qualname__, cells, code]
        if hasattr(item, "__wrapped__"):
            return [item.__wrapped__]
        if not _is_per_process(item):
            parts = [reduced] if isinstance(reduced := item.__reduce_ex__(4), str) else reduced
            return [list(part) if isinstance(part, Iterator) else part for part in parts]
    return [type(item)]


def _without_own_names(text: str, pids: list[int]) -> str:
    """Hide these process ids and a folder from `mkdtemp`, which workers must not come to share."""
    root = tempfile.gettempdir() + os.sep
    if text.startswith(root):
        folder, _, rest = text.removeprefix(root).partition(os.sep)
        with contextlib.suppress(OSError, ValueError):
            if os.stat(root + folder).st_mode == stat.S_IFDIR | 0o700:
                text = f"<private>{rest}"
    return re.sub(rf"(?<!\d)({'|'.join(map(str, pids))})(?!\d)", "<pid>", text)
