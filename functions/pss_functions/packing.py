"""Pack polygons, convex or not, into the shortest length of a rectangular container."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pss_jax import Problem
from pss_jax.extend import check_number

from ._entry import Optimum, fixed
from ._triangulate import centred_outline, triangulate

__all__ = ["outlines", "problem"]

Layout = dict[str, Array]


class _Pieces(NamedTuple):
    vertices: Any  # (vertex, 2), each about the centroid of its piece
    owner: Any  # (vertex,), the piece that it belongs to
    triangles: Any  # (pair, 2, 3): the vertices of every two triangles of different pieces
    container: Any  # its length and height
    clearance: Any


def problem(
    polygons: Sequence[ArrayLike], length: float, height: float, clearance: float | None = None
) -> Problem:
    """Build the problem of placing `polygons` in the container [0, length] × [0, height].

    Its variables are `{"position": (pieces, 2), "angle": (pieces,)}`, for each centroid. Its
    objective is the length used, and its constraints are the depths of overlaps and overhangs.

    Args:
        polygons: each an array of corners, in either order, with no holes or crossings.
        length, height: the container.
        clearance: the gap to keep between pieces. The default, 1e-5 of the container's longer
            side, keeps float32 rounding from hiding an overlap.

    >>> ell = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    >>> problem([ell, ell], length=5, height=3).lower["position"].shape
    (2, 2)
    """
    container = np.array([check_number("length", length, 0), check_number("height", height, 0)])
    gap = 1e-5 * container.max() if clearance is None else check_number("clearance", clearance, 0)
    shapes = [centred_outline(polygon, f"polygon {i}") for i, polygon in enumerate(polygons)]
    if not shapes:
        raise ValueError("there is no polygon to pack")
    starts = np.cumsum([0, *map(len, shapes)])
    meshes = [triangulate(shape) + start for shape, start in zip(shapes, starts, strict=False)]
    pairs = [p for a, b in itertools.combinations(meshes, 2) for p in itertools.product(a, b)]
    owner = np.repeat(np.arange(len(shapes)), np.diff(starts))
    pieces = _Pieces(
        np.vstack(shapes), owner, np.array(pairs, int).reshape(-1, 2, 3), container, gap
    )
    turn = np.full(len(shapes), math.pi)
    lower = {"position": np.zeros((len(shapes), 2)), "angle": -turn}
    upper = {"position": np.tile(container, (len(shapes), 1)), "angle": turn}
    return Problem(_length_used, lower, upper, args=(pieces,), constraints=_intrusions)


def outlines(packing: Problem, x: Layout) -> list[np.ndarray]:
    """Give the corners of each piece of a packing problem as `x` places it.

    Args:
        packing: what `problem` returned.
        x: a layout, such as a result's `x`.
    """
    (pieces,) = packing.args
    corners = np.column_stack(_placed(x, pieces))
    return [corners[pieces.owner == piece] for piece in range(len(x["angle"]))]


def _placed(x: Layout, pieces: _Pieces) -> tuple[Array, Array]:
    angle, position = jnp.asarray(x["angle"]), jnp.asarray(x["position"])[pieces.owner]
    cos, sin = jnp.cos(angle)[pieces.owner], jnp.sin(angle)[pieces.owner]
    u, v = jnp.asarray(pieces.vertices, angle.dtype).T
    return position[:, 0] + cos * u - sin * v, position[:, 1] + sin * u + cos * v


def _length_used(x: Layout, pieces: _Pieces) -> Array:
    return _placed(x, pieces)[0].max()


def _intrusions(x: Layout, pieces: _Pieces) -> Layout:
    """Two triangles are apart if one has an edge with all of the other's corners beyond it."""
    across, up = _placed(x, pieces)
    length, height = jnp.asarray(pieces.container, up.dtype)
    corners = jnp.moveaxis(pieces.triangles, 0, -1)  # (2, 3, pair)
    px, py = across[corners], up[corners]
    dx, dy = jnp.roll(px, -1, axis=1) - px, jnp.roll(py, -1, axis=1) - py
    beyond = [(px[::-1, k, None] - px) * dy - (py[::-1, k, None] - py) * dx for k in range(3)]
    nearest = jnp.minimum(jnp.minimum(beyond[0], beyond[1]), beyond[2]) / jnp.sqrt(dx**2 + dy**2)
    return {
        "overlap": jnp.asarray(pieces.clearance, up.dtype) - nearest.max(axis=(0, 1)),
        "overhang": jnp.stack([-across, across - length, -up, up - height]),
    }


_CATALOGUE_PIECES = (
    [(0, 0), (3, 0), (3.2, 1), (1.1, 1.1), (0.9, 3), (0, 2.7)],
    [(0, 0), (1.5, 0.9), (3, 0), (1.4, 2.6)],
    [(0, 0), (2.8, 0.2), (2.9, 2.1), (1.5, 1), (0.2, 2.2)],
    [(0, 0), (2, 0), (2.1, 0.9), (3.2, 1.2), (3, 2), (0.6, 1.6)],
    [(0, 0), (2.4, 0.3), (1.3, 1), (1.9, 2.3), (0.1, 1.7)],
    [(0, 0), (1.8, 0.5), (3.4, 0), (2, 1.5)],
)

ENTRIES = {
    "polygon_packing": fixed(lambda: (problem(_CATALOGUE_PIECES, 12, 5), Optimum(None, None)), 18)
}
