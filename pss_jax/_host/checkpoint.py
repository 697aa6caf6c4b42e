"""Checkpoints: a search's state as plain arrays in an .npz file. docs/formats.md has the layout."""

import dataclasses
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._backend.files import replacing
from .._methods.adaptive.method import Memory
from .._methods.method import Method
from .._methods.state import Optima, State
from .._problem.constraints import Counts
from .._problem.problem import Problem
from .._problem.tolerance import LOOSEST
from .migration import Arrays, migrated, population_in_version_1

FORMAT_VERSION = 7
_RELEASED = 1, 2, 5, 6, FORMAT_VERSION
REVISION = 1  # of the memory of AdaptivePSS; raise it whenever that changes its meaning
_FORMAT = "pss-jax checkpoint"
# The numbers in a method's repr that follow its budget.
_BUDGET = re.compile(
    r"(?<=max_evals=)\d+|(?<=iterations=)\d+"
    r"|(?<=\d, )\d+(?=\)(?:, \(|,?\), alpha))"  # the generations of each of StagedPSS's stages
)
# What a file lacks if it is of version 1, or its noise or its constraints were not yet known.
_OPTIONAL = "state.space.tolerance", "state.standard_error", "state.best_constraints"
FilePath = str | os.PathLike[str]


def save_state(path: FilePath, state: State, method: Method) -> None:
    """Write the state of one search. The file is replaced whole or not at all.

    Args:
        path: the file to write.
        state: from `init`, `tell` or `pss_step`.
        method: the one that made it.
    """
    write(Path(path), state, method)


def load_state(path: FilePath, problem: Problem, method: Method) -> State:
    """Read a state back, refusing one whose variables, precision or method differ.

    Args:
        path: a file from `save_state`.
        problem, method: those that the state was made with.
    """
    (origin, unravel), stored = ravel_pytree(problem.lower), opened(Path(path))
    start, x0 = stored.get("state.start"), None
    if start is not None and start.shape[1:] == origin.shape:  # the search depends on its start
        x0 = unravel(np.clip(start[0], origin, ravel_pytree(problem.upper)[0]).astype(origin.dtype))
    elif problem.unbounded:
        raise mismatch(Path(path), "its bounds differ")
    fresh = method.init(jax.random.key(0), problem, x0)
    return read(Path(path), stored, fresh, method, method)[0]


def write(path: Path, state: State, method: Method, **extras: Any) -> None:
    if np.ndim(state.generation):
        raise ValueError("a checkpoint holds one search, but this state is a batch of them")
    arrays = {"format": _FORMAT, "version": FORMAT_VERSION, **_identity(state)}
    arrays |= {"method": described(method), "population": method.population}
    arrays |= {"private_revision": REVISION, **_named_leaves(state), **extras}
    if state.space.counts is not None:
        arrays["constraint_counts"] = state.space.counts
    if state.space.residuals:
        arrays["residual_count"] = state.space.residuals
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)  # type: ignore[arg-type]


def resuming(stored: Arrays, method: Method) -> Method:
    """Hold a population that follows the budget to the one with which a checkpoint began."""
    population = _population(stored, method)
    return method._preferring(population)


def read(
    path: Path, stored: Arrays, fresh: State, method: Method, stepping: Method
) -> tuple[State, Arrays]:
    """Fill the structure of `fresh` from a file's arrays. Also return those, in today's format.

    The method may have a larger budget than the one that wrote the file. `stepping` made `fresh`,
    and is the same method but for a part of the budget that it may leave to a fit's errors.
    """
    stored = migrated(stored, _identity(fresh)["layout"], fresh.space.size)
    for name, text in _identity(fresh).items():
        if str(stored.get(name)) != text:
            raise mismatch(path, f"its {name} is {stored.get(name)}, not {text}")
    _check_method(path, stored, method)
    fresh = _with_stored_counts(path, stored, fresh, stepping).replace(
        start=stored.get("state.start")
    )
    fresh = _with_stored_tolerance(stored, fresh)
    expected = _named_leaves(fresh)
    found = {name: expected[name] for name in _OPTIONAL if name in expected}
    found |= _with_usable_memory(stored, expected)
    # The search box follows from the rest, by a logarithm that machines may round differently.
    for name in expected.keys() - {"state.space.lower", "state.space.upper"}:
        if name.startswith("state.space") and not np.array_equal(
            found.get(name, ()), expected[name]
        ):
            tolerance = name == "state.space.tolerance"
            what = "equality tolerance differs" if tolerance else "bounds, steps or scales differ"
            raise mismatch(path, f"its {what}")
    for name, like in expected.items():
        if name not in found or (found[name].shape, found[name].dtype) != (like.shape, like.dtype):
            raise ValueError(f"{path} is damaged: {name} is missing or malformed")
    leaves = [jnp.asarray(found[name]) for name in expected]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves), stored


def mismatch(path: Path, reason: str) -> ValueError:
    return ValueError(f"{path} is the checkpoint of another problem or run: {reason}")


def _check_method(path: Path, stored: Arrays, method: Method) -> None:
    old, new = str(stored.get("method")), described(method)

    def settings(text: str) -> str:
        return re.sub(r"batch=\w+\)$", "", _BUDGET.sub("", text))

    budgets = zip(_BUDGET.findall(old), _BUDGET.findall(new), strict=True)
    if settings(old) != settings(new) or any(int(was) > int(now) for was, now in budgets):
        raise mismatch(path, f"its method is {old}, not {new}")
    if (population := _population(stored, method)) != method.population:
        raise mismatch(path, f"its method is {old}, so it goes on only with batch={population}")


def _population(stored: Arrays, method: Method) -> int:
    return int(stored.get("population") or population_in_version_1(stored) or method.population)


def _with_stored_counts(path: Path, stored: Arrays, fresh: State, method: Method) -> State:
    """Take the numbers of residuals and constraints from the file, if tracing could not tell."""
    if (residuals := int(stored.get("residual_count", 0))) and not fresh.space.residuals:
        fresh = method._resized(fresh, residuals=residuals)
    elif residuals and residuals != fresh.space.residuals:
        raise mismatch(path, f"it has {residuals} residuals")
    if "constraint_counts" not in stored:
        return fresh
    counts = Counts(*stored["constraint_counts"].tolist())
    if fresh.space.counts is None:
        return method._resized(fresh, counts=counts)
    if fresh.space.counts != counts:
        raise mismatch(path, "it has {} inequalities and {} equalities".format(*counts))
    return fresh


def _with_stored_tolerance(stored: Arrays, fresh: State) -> State:
    """A run keeps the default tolerances that it began with. One number is of no size yet."""
    found = stored.get("state.space.tolerance")
    if found is None or not fresh.space.relative:
        return fresh
    loosest = found.dtype.type(LOOSEST)
    if not (np.all(found <= loosest) if found.ndim else found == loosest):
        return fresh
    return fresh.replace(space=dataclasses.replace(fresh.space, tolerance=found))  # type: ignore[arg-type]


def opened(path: Path) -> Arrays:
    with path.open("rb") as file:
        try:
            # Reading each member to its end makes zipfile check its CRC.
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if name := archive.zip.testzip():  # type: ignore[union-attr]
                    raise ValueError(f"{name} fails its checksum")
                stored = dict(archive)
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError) as e:
            raise ValueError(f"{path} is damaged or is not a checkpoint: {e}") from None
    if str(stored.get("format")) != _FORMAT:
        raise ValueError(f"{path} is not a {_FORMAT}")
    if str(stored.get("version")) not in map(str, _RELEASED):
        raise ValueError(
            f"{path} has format version {stored.get('version')}, and this release reads"
            f" {', '.join(map(str, _RELEASED))}; for a later one, upgrade pss-jax"
        )
    return stored


def described(item: object) -> str:
    return re.sub(r" at 0x\w+", "", repr(item))


def _identity(state: State) -> dict[str, str]:
    space = state.space
    variables = jax.tree.leaves_with_path(space.unravel(np.asarray(space.lower)))
    traits = {
        "maximised" if space.maximize else "minimised": True,
        "constrained": space.constrained,
        "stepped": space.step is not None,
        "log-scaled": space.log is not None,
        "unbounded": space.stretch is not None,
        f"categories at {list(space.categories)}": bool(space.categories),
        "least squares": space.residuals is not None,
    }
    return {
        "layout": " ".join(f"x{jax.tree_util.keystr(path)}{x.shape}" for path, x in variables),
        "kind": ", ".join(trait for trait, holds in traits.items() if holds),
        "precision": f"{space.dtype} with {state.best.value.dtype} values",
    }


def _named_leaves(state: State) -> Arrays:
    """Name each leaf by its path, in the order of the leaves.

    The memory of `AdaptivePSS` is kept apart from what users own, so that it needs no migration.
    """
    named: Arrays = {}
    for path, node in jax.tree.leaves_with_path(state, lambda node: isinstance(node, Memory)):
        root = ("private" if isinstance(node, Memory) else "state") + jax.tree_util.keystr(path)
        for inner, part in jax.tree.leaves_with_path(node, lambda part: isinstance(part, Optima)):
            if isinstance(part, Optima):  # which are the user's, wherever a stage keeps them
                owner = "optima" + jax.tree_util.keystr(path)
                named |= {f"{owner}.{name}": np.asarray(a) for name, a in part._asdict().items()}
            else:
                named[root + jax.tree_util.keystr(inner)] = np.asarray(part)
    return named


def _with_usable_memory(stored: Arrays, fresh: Arrays) -> Arrays:
    """Put the fresh memory in place of one of another revision, or with other stages or sizes."""

    def outline(arrays: Arrays) -> dict[str, object]:
        return {n: (a.shape, a.dtype) for n, a in arrays.items() if n.startswith("private.")}

    if str(stored.get("private_revision")) == str(REVISION) and outline(stored) == outline(fresh):
        return stored
    return stored | {name: fresh[name] for name in outline(fresh)}
