"""The concrete beam against a worked calculation, and the packing against Shapely."""

import itertools

import jax
import numpy as np
import pytest
import shapely

import pss_functions
from helpers import KEY, row
from pss_functions import concrete_beam, packing
from pss_jax import AdaptivePSS, sweep

# 300 × 600; 3Ø20 below, 4Ø20 over the supports, Ø12 hangers, Ø8 stirrups at 200.
DESIGN = {
    "width": 300.0,
    "height": 600.0,
    "bottom_count": np.full(3, 3.0),
    "bottom_size": np.full(3, 4.0),
    "top_count": np.full(2, 4.0),
    "top_size": np.full(2, 4.0),
    "hanger_size": 1.0,
    "stirrup_size": np.full(3, 1.0),
    "stirrup_spacing": np.full((3, 3), 200.0),
}


def forces(loads):
    """Analyse the beam by slope-deflection, in kN and m: (moment, shear) along each span."""
    spans, stiffness, fixing = [6, 7.5, 5], np.zeros((4, 4)), np.zeros(4)
    for i, (span, w) in enumerate(zip(spans, loads, strict=True)):
        stiffness[i : i + 2, i : i + 2] += np.array([[4, 2], [2, 4]]) / span
        fixing[i : i + 2] += np.array([-1, 1]) * w * span**2 / 12
    turns, along = np.linalg.solve(stiffness, -fixing), []
    for i, (span, w) in enumerate(zip(spans, loads, strict=True)):
        left, right = np.array([[4, 2], [-2, -4]]) @ turns[i : i + 2] / span - w * span**2 / 12
        x, shear = np.linspace(0, span, 2001), w * span / 2 + (right - left) / span
        along.append([left + shear * x - w * x**2 / 2, shear - w * x])
    return along


def test_the_beam_matches_a_worked_calculation():
    dead = 1.35 * (20 + 25 * 0.3 * 0.6)
    patterns = [forces(dead + 22.5 * np.array(on)) for on in itertools.product((0, 1), repeat=3)]
    moment, shear = np.moveaxis(patterns, 2, 0)
    # d = 600 - 30 - 8 - 10 = 552 mm, and f_yd = 434.8 MPa.
    # 3Ø20: A = 942.5 mm², x = 85.4 mm, z = 517.9 mm, so M_Rd = 212.2 kNm.
    # 4Ø20: A = 1256.6 mm², x = 113.8 mm, z = 506.5 mm, so M_Rd = 276.7 kNm.
    # 2Ø12: d = 556 mm, A = 226.2 mm², x = 20.5 mm, z = 547.8 mm, so M_Rd = 53.87 kNm.
    # Ø8 at 200, cot θ = 2.5: V_Rd,s = 0.5027 × 496.8 × 434.8 × 2.5 = 271.4 kN; the strut takes 543.
    # ρ = 0.569% > ρ0 = 0.548%, so l/d ≤ K(11 + 1.5 × 5.477 × 0.9624) = 18.91 K.
    hangers_alone = [slice(0, 1401), slice(600, 1401), slice(600, 2001)]
    zones = [slice(0, 501), slice(500, 1501), slice(1500, 2001)]
    expected = {
        "bottom_bending": moment.max(axis=(0, 2)) / 212.2,
        "top_bending": -moment[:, :2, -1].min(axis=0) / 276.7,
        "hanger_bending": [
            -moment[:, i, part].min() / 53.87 for i, part in enumerate(hangers_alone)
        ],
        "shear": np.transpose([abs(shear[..., zone]).max(axis=(0, 2)) for zone in zones]) / 271.4,
        "deflection": np.array([6000 / 1.3, 7500 / 1.5, 5000 / 1.3]) / 552 / 18.91,
        "bottom_ductility": 85.4 / (0.45 * 552),
        "top_fit": (4 * 20 + 3 * 21) / (300 - 2 * 38),
        "bottom_least_steel": 0.001506 * 300 * 552 / 942.5,
        "least_stirrups": 0.000876 * 300 / 0.5027,
        "stirrup_spacing": 200 / 414,
        "slenderness": 0.8,
    }
    checks = jax.jit(concrete_beam.checks)(DESIGN)
    for name, ratio in expected.items():
        np.testing.assert_allclose(checks[name] + 1, ratio, rtol=1e-3, err_msg=name)
    # 3.33 m³ in all; bars and 92.5 stirrups of 1,688 mm are 0.01744 + 0.00980 + 0.00418 + 0.00785.
    assert jax.jit(concrete_beam.mass)(DESIGN) == pytest.approx(7992 + 0.03927 * 5450, abs=0.1)


def test_the_beam_has_25_discrete_variables():
    steps = np.hstack([*map(np.ravel, pss_functions.get("concrete_beam").step.values())])
    assert len(steps) == np.count_nonzero(steps) == 25


def shapes(problem, x):
    return [shapely.Polygon(corners) for corners in packing.outlines(problem, x)]


def test_overlap_is_what_shapely_says_for_random_non_convex_pieces():
    rng, verdicts = np.random.default_rng(0), []
    for direction in 1, -1, 1, -1:
        angles = np.linspace(0, 2 * np.pi, 9, endpoint=False)[::direction]
        stars = rng.uniform(0.3, 2, (2, 9, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        problem = packing.problem(stars, 20, 20, clearance=0)
        many = {"position": rng.uniform(8, 12, (60, 2, 2)), "angle": rng.uniform(-3, 3, (60, 2))}
        for index, violation in enumerate(jax.jit(jax.vmap(problem.violation))(many)):
            a, b = shapes(problem, row(many, index))
            assert a.area == pytest.approx(shapely.Polygon(stars[0]).area)
            assert (violation > 0) == a.intersects(b)
            verdicts.append(a.intersects(b))
    assert 0.2 < np.mean(verdicts) < 0.8


@pytest.mark.slow_but_for("float32")
def test_packed_pieces_are_apart_and_inside(precision):
    problem = pss_functions.get("polygon_packing")
    results = sweep(KEY, problem, AdaptivePSS(6000), runs=2)
    assert results.success.all()
    for index in range(2):
        pieces = shapes(problem, row(results.x, index))
        assert not any(a.intersects(b) for a, b in itertools.combinations(pieces, 2))
        used = shapely.box(0, 0, results.fun[index], 5).buffer(1e-5)
        assert all(map(used.contains, pieces))


@pytest.mark.parametrize(
    "polygon", [[(0, 0), (1, 1)], [(0, 0), (1, 1), (2, 2)], [(0, 0), (2, 2), (2, 0), (0, 1)]]
)
def test_a_polygon_that_is_none_is_named(polygon):
    with pytest.raises(ValueError, match="polygon 1"):
        packing.problem([[(0, 0), (1, 0), (0, 1)], polygon], 5, 5)
