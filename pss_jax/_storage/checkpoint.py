"""Checkpoints: a search's state as plain arrays in an .npz file. docs/formats.md has the layout."""

import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._methods.method import Method, State
from .._problem.problem import Problem
from .files import replacing

FORMAT_VERSION = 1
_FORMAT = "pss-jax checkpoint"
FilePath = str | os.PathLike[str]


def save_state(path: FilePath, state: State, method: Method) -> None:
    """Write the state of one search. The file is replaced whole or not at all."""
    write(Path(path), state, method)


def load_state(path: FilePath, problem: Problem, method: Method) -> State:
    """Read a state back, refusing one whose variables, precision or method differ."""
    return read(Path(path), method.init(jax.random.key(0), problem), method)[0]


def write(path: Path, state: State, method: Method, **extras: Any) -> None:
    if np.ndim(state.generation):
        raise ValueError("a checkpoint holds one search, but this state is a batch of them")
    arrays = {"format": _FORMAT, "version": FORMAT_VERSION, **_identity(state, method), **extras}
    arrays |= _named(state)
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)  # type: ignore[arg-type]


def read(path: Path, fresh: State, method: Method) -> tuple[State, dict[str, np.ndarray]]:
    """Fill the structure of `fresh` from a file. Also return everything that the file holds."""
    stored = _open(path)
    box = {name: leaf for name, leaf in _named(fresh).items() if name.startswith("state.space")}
    for name, expected in _identity(fresh, method).items():
        if str(stored.get(name)) != expected:
            raise mismatch(path, f"its {name} is {stored.get(name)}, not {expected}")
    # The search box follows from the rest, by a logarithm that machines may round differently.
    for name in box.keys() - {"state.space.lower", "state.space.upper"}:
        if name not in stored or not np.array_equal(stored[name], box[name]):
            raise mismatch(path, "its bounds, steps or scales differ")

    start = stored.get("state.start")
    fresh = fresh.replace(start=start)
    leaves = []
    for name, like in _named(fresh).items():
        leaf = stored.get(name)
        if leaf is None or (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
            raise ValueError(f"{path} is damaged: {name} is missing or malformed")
        leaves.append(jnp.asarray(leaf))
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves), stored


def mismatch(path: Path, reason: str) -> ValueError:
    return ValueError(f"{path} is the checkpoint of another problem or run: {reason}")


def _open(path: Path) -> dict[str, np.ndarray]:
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
    if str(stored.get("version")) != str(FORMAT_VERSION):
        raise ValueError(
            f"{path} has format version {stored.get('version')}, and this release reads"
            f" {FORMAT_VERSION}; upgrade pss-jax"
        )
    return stored


def _named(state: State) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {"state" + jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def _identity(state: State, method: Method) -> dict[str, str]:
    space = state.space
    variables = jax.tree.leaves_with_path(space.unravel(np.asarray(space.lower)))
    traits = {
        "maximised" if space.maximize else "minimised": True,
        "constrained": space.constrained,
        "stepped": space.step is not None,
        "log-scaled": space.log is not None,
    }
    return {
        "layout": " ".join(f"x{jax.tree_util.keystr(path)}{x.shape}" for path, x in variables),
        "kind": ", ".join(trait for trait, holds in traits.items() if holds),
        "precision": f"{space.dtype} with {state.best.value.dtype} values",
        "method": re.sub(r" at 0x\w+", "", repr(method)),
    }
