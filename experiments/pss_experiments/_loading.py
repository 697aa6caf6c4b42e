"""Find the problems and methods that a command line or a study file names."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pss_functions
from pss_jax import Problem
from pss_jax.extend import Method, check_whole, unknown

from ._methods import named
from ._solving import Loaded
from ._user_files import UserFile

MOST_VARIABLES = 1_000_000


class Loader:
    """Resolves names. One like `path/to/file.py:name` is the user's own, relative to `folder`."""

    def __init__(self, folder: Path):
        self.folder = folder.absolute()  # the user's code may change the directory
        self._files: dict[Path, UserFile] = {}

    def problem(
        self, name: str, dim: int | None, bounds: Any, jit: bool | None = None, **options: Any
    ) -> Loaded:
        """Take a name from the catalogue, or a user's function or `Problem`."""
        if dim is not None:
            _require_few(check_whole("dim", dim, 1))
        if self.file(name) is None:
            problem = pss_functions.get(name, dim, **options)
            if bounds is not None:
                raise ValueError(f"{name} has its own box; bounds are for your own objective")
            optimum = pss_functions.optimum(name, dim, **options).value
            return Loaded(problem, optimum, jit=jit is not False)
        found = self._user_object(name)
        if options:
            option = next(iter(options))
            raise ValueError(f"{option} is for the catalogue's problems, not for {name}")
        if isinstance(found, Problem):
            if bounds is not None or dim not in (None, variables(found)):
                raise ValueError(f"{name} is a Problem, so it has its own bounds and dimension")
            _require_few(variables(found))
            return Loaded(found, jit=jit)
        if not callable(found):
            raise TypeError(f"{name} must be a function or a Problem, got {type(found).__name__}")
        return Loaded(Problem(found, *_box(name, dim, bounds)), jit=jit)

    def function(self, name: str) -> Any:
        """Take a user's function, for variables that the command line names."""
        found = None if self.file(name) is None else self._user_object(name)
        if found is None or isinstance(found, Problem):
            raise ValueError(f"{name} has its own variables")
        if not callable(found):
            raise TypeError(f"{name} must be a function, got {type(found).__name__}")
        return found

    def method(self, name: str, /, **settings: Any) -> Method:
        """Take a known method or a user's method or class, and apply the settings."""
        method: Any = named(name) if self.file(name) is None else self._user_object(name)
        is_class = isinstance(method, type)
        kind: Any = method if is_class else type(method)
        if not issubclass(kind, Method):
            raise TypeError(f"{name} must be a method such as PSS() or its class, got {method!r}")
        if not hasattr(kind, "__dataclass_fields__"):
            raise TypeError(f"{name} must be marked with @pytree, from pss_jax.extend")
        fields = [field.name for field in dataclasses.fields(kind)]
        for setting in settings:
            if setting not in fields:
                raise ValueError(unknown(f"{kind.__name__} setting", setting, fields))
        return method(**settings) if is_class else dataclasses.replace(method, **settings)

    def file(self, name: str) -> UserFile | None:
        """Give the file that a name is from, which runs the first time that it is asked for."""
        if name.endswith(".py"):
            raise ValueError(f"name something in the file, as in {name}:objective")
        if ":" not in name:
            return None
        path = (self.folder / Path(name.rpartition(":")[0]).expanduser()).resolve()
        if path not in self._files:
            self._files[path] = UserFile(path)
        return self._files[path]

    @contextlib.contextmanager
    def active(self, *names: str) -> Iterator[None]:
        """Let the named things run. Where their imports clash, the last one's win."""
        with contextlib.ExitStack() as stack:
            for file in dict.fromkeys(filter(None, map(self.file, names))):
                stack.enter_context(file.active())
            yield

    def _user_object(self, name: str) -> Any:
        file, attribute = self.file(name), name.rpartition(":")[2]
        assert file is not None
        if not hasattr(file.module, attribute):
            offered = [known for known in vars(file.module) if not known.startswith("_")]
            raise ValueError(f"{file.path.name}: " + unknown("name", attribute, offered))
        return getattr(file.module, attribute)


def variables(problem: Problem) -> int:
    return sum(map(np.size, jax.tree.leaves(problem.lower)))


def require_finite(name: str, problem: Problem) -> None:
    if problem.unbounded:
        raise ValueError(
            f"{name} has an infinite bound, so it needs a start: use `pss-jax minimize` with --x0"
        )


def _require_few(count: int) -> None:
    if count > MOST_VARIABLES:
        raise ValueError(f"dim is limited to {MOST_VARIABLES:,} variables, got {count:,}")


def _box(name: str, dim: int | None, bounds: Any) -> np.ndarray:
    if bounds is None:
        raise ValueError(f"{name} needs bounds: one low and high for all variables, or a pair each")
    pairs = np.atleast_2d(np.array(bounds, object))
    if pairs.shape[1:] != (2,) or not all(type(limit) in (int, float) for limit in pairs.flat):
        raise ValueError(f"bounds must be (low, high) pairs of numbers, got {bounds}")
    if dim is not None and len(pairs) not in (1, dim):
        raise ValueError(f"dim is {dim}, but there are {len(pairs)} pairs of bounds")
    return np.broadcast_to(pairs.astype(float), (dim or len(pairs), 2)).T
