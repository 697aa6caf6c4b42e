"""The lightest reinforced concrete beam over three spans, with checks after Eurocode 2.

A benchmark, not a design tool: docs/problems.md lists what it leaves out. Units are N and mm,
and clause numbers are those of EN 1992-1-1:2004.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pss_jax import Problem

from ._entry import Optimum, fixed

__all__ = ["SPANS", "checks", "diameters", "mass"]

Design = dict[str, Array]

SPANS = (6000.0, 7500.0, 5000.0)
_BAR_SIZES = (10, 12, 14, 16, 20, 25, 28, 32)
_STIRRUP_SIZES = (6, 8, 10, 12)
_DEAD, _LIVE, _CONCRETE_WEIGHT = 20.0, 15.0, 25e-6  # N/mm, N/mm and N/mm³
_FCK, _FYK = 30.0, 500.0
_FCD, _FYD, _FCTM = _FCK / 1.5, _FYK / 1.15, 0.3 * _FCK ** (2 / 3)
_COVER, _LEAST_GAP = 30.0, 21.0  # the gap is the 16 mm aggregate + 5 mm (8.2)
TOP_REACH = 0.3  # share of each adjoining span that the bars over a support run into
ZONE_EDGES = (0.0, 0.25, 0.75, 1.0)  # each span has three zones of stirrups
_SYSTEM_FACTOR = (1.3, 1.5, 1.3)  # K of Table 7.4N
_CONCRETE_DENSITY, _STEEL_DENSITY = 2400e-9, 7850e-9  # kg/mm³

# name: (shape, lower, upper, step). A size is an index into its table.
_VARIABLES = {
    "width": ((), 200, 500, 25),
    "height": ((), 350, 900, 25),
    "bottom_count": ((3,), 2, 6, 1),
    "bottom_size": ((3,), 0, 7, 1),
    "top_count": ((2,), 2, 6, 1),
    "top_size": ((2,), 0, 7, 1),
    "hanger_size": ((), 0, 7, 1),
    "stirrup_size": ((3,), 0, 3, 1),
    "stirrup_spacing": ((3, 3), 75, 400, 25),
}


class _Actions(NamedTuple):
    """The worst of all load patterns."""

    sagging: Array  # per span
    hogging: Array  # per inner support
    hanger_hogging: Array  # per span, where only the hangers are at the top
    shear: Array  # per span and zone


def diameters(x: Design) -> Design:
    """Look up the diameters of the "bottom", "top", "hanger" and "stirrup" bars.

    Args:
        x: a design, shaped like the problem's bounds.
    """
    tables = dict.fromkeys(("bottom", "top", "hanger"), _BAR_SIZES) | {"stirrup": _STIRRUP_SIZES}
    dtype = jnp.result_type(x["width"], 1.0)
    return {
        kind: jnp.asarray(table, dtype)[jnp.asarray(x[f"{kind}_size"]).astype(jnp.int32)]
        for kind, table in tables.items()
    }


def mass(x: Design) -> Array:
    """The beam's mass in kg.

    Args:
        x: a design, shaped like the problem's bounds.
    """
    size = diameters(x)
    spans = jnp.asarray(SPANS, size["top"].dtype)
    loop = 2 * (x["width"] + x["height"] - 4 * _COVER) + 16 * size["stirrup"]  # with two hooks
    stirrups = spans * jnp.sum(jnp.diff(_like(ZONE_EDGES, spans))[None] / x["stirrup_spacing"], 1)
    steel = (
        jnp.sum(x["bottom_count"] * _area(size["bottom"]) * spans)
        + jnp.sum(x["top_count"] * _area(size["top"]) * TOP_REACH * (spans[:-1] + spans[1:]))
        + 2 * _area(size["hanger"]) * sum(SPANS)
        + jnp.sum(stirrups * loop * _area(size["stirrup"]))
    )
    concrete = x["width"] * x["height"] * sum(SPANS) - steel
    return concrete * _CONCRETE_DENSITY + steel * _STEEL_DENSITY


def checks(x: Design) -> Design:
    """Give each check as demand / limit - 1, so that it passes at or below 0.

    Args:
        x: a design, shaped like the problem's bounds.
    """
    b, h, size = x["width"], x["height"], diameters(x)
    actions = _analyse(b * h * _CONCRETE_WEIGHT + _DEAD)
    stirrup = size["stirrup"]
    ratios: Design = {"slenderness": h / (2.5 * b)}  # 5.9

    # The bars over a support take its whole moment, and the hangers there are not counted.
    layers: dict[str, tuple[Array | int, Array, Array]] = {
        "bottom": (x["bottom_count"], stirrup, actions.sagging),
        "top": (x["top_count"], jnp.maximum(stirrup[:-1], stirrup[1:]), actions.hogging),
        "hanger": (2, stirrup, actions.hanger_hogging),
    }
    area, depth = {}, {}
    for name, (count, link, moment) in layers.items():
        bar = size[name]
        area[name], depth[name] = count * _area(bar), h - _COVER - link - bar / 2
        neutral = area[name] * _FYD / (0.8 * b * _FCD)  # rectangular stress block, 3.1.7
        lever = depth[name] - 0.4 * jnp.minimum(neutral, depth[name])
        row = count * bar + (count - 1) * jnp.maximum(bar, _LEAST_GAP)
        ratios[f"{name}_bending"] = moment / (area[name] * _FYD * lever)
        ratios[f"{name}_ductility"] = neutral / (0.45 * depth[name])  # 5.6.3
        ratios[f"{name}_fit"] = row / (b - 2 * (_COVER + link))  # one layer, 8.2
    least = max(0.26 * _FCTM / _FYK, 0.0013)  # 9.2.1.1; ductility keeps steel below the 4% limit
    for name in "bottom", "top":
        ratios[f"{name}_least_steel"] = least * b * depth[name] / area[name]

    # Each span takes the least effective depth of the bars that it has in tension.
    beside = depth["top"][np.array([[0, 0, 1], [0, 1, 1]])]
    d = jnp.minimum(depth["bottom"], beside.min(axis=0))[:, None]
    links = 2 * _area(stirrup)[:, None] / x["stirrup_spacing"]
    strut = b * 0.6 * (1 - _FCK / 250) * _FCD
    cot = jnp.sqrt(jnp.clip(strut / (links * _FYD) - 1, 1, 2.5**2))  # the best angle, 6.2.3
    resistance = 0.9 * d * jnp.minimum(links * _FYD * cot, strut / (cot + 1 / cot))
    ratios["shear"] = actions.shear / resistance
    ratios["least_stirrups"] = 0.08 * math.sqrt(_FCK) / _FYK * b / links  # 9.2.2
    ratios["stirrup_spacing"] = x["stirrup_spacing"] / (0.75 * d)

    relative = math.sqrt(_FCK) * 1e-3 * b * depth["bottom"] / area["bottom"]  # ρ0/ρ, 7.4.2
    limit = 11 + math.sqrt(_FCK) * (1.5 * relative + 3.2 * jnp.maximum(relative - 1, 0) ** 1.5)
    ratios["deflection"] = _like(SPANS, d) / depth["bottom"] / (_like(_SYSTEM_FACTOR, d) * limit)
    return {name: ratio - 1 for name, ratio in ratios.items()}


def _analyse(dead: Array) -> _Actions:
    """Solve the three-moment equations for live load on every subset of the spans."""
    a, b, c = SPANS
    flexibility = [[2 * (a + b), b], [b, 2 * (b + c)]]
    inner = np.linalg.solve(flexibility, np.array([[a**3, b**3, 0], [0, b**3, c**3]]) / 4)
    influence = jnp.asarray(np.pad(inner, ((1, 1), (0, 0))), jnp.result_type(dead))
    patterns = _like(list(itertools.product((0, 1), repeat=3)), influence)
    spans = _like(SPANS, influence)[None]

    load = 1.35 * dead + 1.5 * _LIVE * patterns
    support = jnp.sum(load[:, None] * influence[None], axis=2)  # hogging is positive
    left = support[:, :-1]
    left_shear = load * spans / 2 + (left - support[:, 1:]) / spans

    def sagging_at(position: Array) -> Array:
        return left_shear * position - load * position**2 / 2 - left

    cut_offs = [[0, TOP_REACH, TOP_REACH], [1 - TOP_REACH, 1 - TOP_REACH, 1]]
    at_cut_offs = jnp.stack([-sagging_at(_like([shares], spans) * spans) for shares in cut_offs])
    edges = jnp.stack([abs(left_shear - load * spans * edge).max(0) for edge in ZONE_EDGES], 1)
    return _Actions(
        sagging=sagging_at(jnp.clip(left_shear / load, 0, spans)).max(axis=0),
        hogging=support[:, 1:-1].max(axis=0),
        hanger_hogging=at_cut_offs.max(axis=(0, 1)),
        shear=jnp.maximum(edges[:, :-1], edges[:, 1:]),
    )


def _area(diameter: Array) -> Array:
    return math.pi / 4 * diameter**2


def _like(values: object, other: Array) -> Array:
    return jnp.asarray(values, other.dtype)


def _build() -> tuple[Problem, Optimum]:
    lower, upper, step = (
        {name: np.full(row[0], row[column]) for name, row in _VARIABLES.items()}
        for column in (1, 2, 3)
    )
    return Problem(mass, lower, upper, step=step, constraints=checks), Optimum(None, None)


ENTRIES = {"concrete_beam": fixed(_build, 25)}
