"""Find the problems and methods that a command line or a study file names."""

import dataclasses
import functools
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

import pss_functions
from pss_functions._messages import unknown
from pss_functions._text import read_text
from pss_jax import Problem
from pss_jax.extend import Method, check_whole

from ._methods import METHODS
from ._solving import Loaded


def variables(problem: Problem) -> int:
    return sum(map(np.size, jax.tree.leaves(problem.lower)))


def source_file(name: str, folder: Path) -> Path | None:
    """Give the file of a name of the form `path/to/file.py:name`."""
    if name.endswith(".py"):
        raise ValueError(f"name something in the file, as in {name}:objective")
    return (folder / Path(name.rpartition(":")[0]).expanduser()).resolve() if ":" in name else None


def load_problem(name: str, dim: int | None, bounds: Any, folder: Path, **options: Any) -> Loaded:
    """Take a name from the catalogue, or a user's function or `Problem`."""
    if source_file(name, folder) is None:
        problem = pss_functions.get(name, dim, **options)
        if bounds is not None:
            raise ValueError(f"{name} has its own box; bounds are for your own objective")
        return Loaded(problem, pss_functions.optimum(name, dim, **options).value)
    found = _user_object(name, folder)
    if options:
        raise ValueError(f"{next(iter(options))} is for the catalogue's problems, not for {name}")
    if isinstance(found, Problem):
        if bounds is not None or dim not in (None, variables(found)):
            raise ValueError(f"{name} is a Problem, so it has its own bounds and dimension")
        return Loaded(found)
    if not callable(found):
        raise TypeError(f"{name} must be a function or a Problem, got {type(found).__name__}")
    return Loaded(Problem(found, *_box(name, dim, bounds)), jit=None)


def load_method(name: str, folder: Path, **settings: Any) -> Method:
    """Take one of `METHODS`, in any case, or a user's method, and apply the settings."""
    if source_file(name, folder) is None:
        spelling = {known.lower(): known for known in METHODS}
        if name.lower() not in spelling:
            raise ValueError(unknown("method", name, METHODS))
        method: Any = METHODS[spelling[name.lower()]]()
    elif not isinstance(method := _user_object(name, folder), Method):
        raise TypeError(f"{name} must be a method such as PSS(), got {type(method).__name__}")
    fields = [field.name for field in dataclasses.fields(method)]
    for setting in settings:
        if setting not in fields:
            raise ValueError(unknown(f"{type(method).__name__} setting", setting, fields))
    return dataclasses.replace(method, **settings)


def _box(name: str, dim: int | None, bounds: Any) -> np.ndarray:
    if bounds is None:
        raise ValueError(f"{name} needs bounds: one low and high for all variables, or a pair each")
    pairs = np.atleast_2d(np.array(bounds, object))
    if pairs.shape[1:] != (2,) or not all(type(limit) in (int, float) for limit in pairs.flat):
        raise ValueError(f"bounds must be (low, high) pairs of numbers, got {bounds}")
    if dim is None and len(pairs) == 1:
        raise ValueError(f"{name} needs dim, the number of variables")
    if dim is not None and len(pairs) not in (1, check_whole("dim", dim, 1)):
        raise ValueError(f"dim is {dim}, but there are {len(pairs)} pairs of bounds")
    return np.broadcast_to(pairs.astype(float), (dim or len(pairs), 2)).T


def _user_object(name: str, folder: Path) -> Any:
    path, attribute = source_file(name, folder), name.rpartition(":")[2]
    if path is None or not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    module = _import(path, path.read_bytes())
    if not hasattr(module, attribute):
        offered = [known for known in vars(module) if not known.startswith("_")]
        raise ValueError(f"{path.name}: " + unknown("name", attribute, offered))
    return getattr(module, attribute)


@functools.cache
def _import(path: Path, source: bytes) -> ModuleType:
    """Run a user's file once for each content, with its folder importable, as a script's is."""
    spec = importlib.util.spec_from_loader(f"_pss_user_{path.stem}", loader=None)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    module.__file__ = str(path)
    sys.path.append(str(path.parent))
    text = read_text(path) if 0 in source[:4] else source  # Python itself cannot read UTF-16
    exec(compile(text, path, "exec"), vars(module))
    return module
