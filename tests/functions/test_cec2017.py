import shutil

import jax
import jax.numpy as jnp
import minionpy
import numpy as np
import pytest
from scipy.optimize import rosen

import pss_functions
from pss_functions._cec2017.data import find_folder


def defined_dimensions(number):
    """Go by the organisers' files, not by the catalogue."""
    hybrid = 11 <= number <= 20 or number > 28
    files = find_folder(None).glob(f"M_{number}_D*.txt")
    return sorted({int(file.stem.split("D")[1]) for file in files} - ({2} if hybrid else set()))


def transcription(number, x, shifts, matrices):
    """F21 and F22 in plain NumPy."""
    n, i = len(x), np.arange(len(x))

    def rastrigin(z):
        return np.sum((0.0512 * z) ** 2 - 10 * np.cos(2 * np.pi * 0.0512 * z) + 10)

    def schwefel(z):
        z = 10 * z + 420.9687462275036
        inner = np.where(abs(z) > 500, np.sign(z) * (500 - abs(z) % 500), z)
        beyond = np.maximum(abs(z) - 500, 0) ** 2 / (1e4 * n)
        return np.sum(418.9828872724338 - inner * np.sin(np.sqrt(abs(inner))) + beyond)

    parts = {
        21: [
            lambda z: rosen(0.02048 * z + 1),
            lambda z: 1e6 ** (i / (n - 1) - 1) @ z**2,
            rastrigin,
        ],
        22: [
            rastrigin,
            lambda z: 10 * (36 * z @ z / 4000 - np.prod(np.cos(6 * z / np.sqrt(i + 1))) + 1),
            schwefel,
        ],
    }[number]
    values = [part(matrices[c] @ (x - shifts[c])) + 100 * c for c, part in enumerate(parts)]
    squares = np.maximum(((x - shifts) ** 2).sum(axis=1), 1e-200)
    weights = np.exp(-squares / (2 * n * np.array([10, 20, 30]) ** 2)) / np.sqrt(squares)
    return np.average(values, weights=weights) + 100 * number


@pytest.mark.parametrize("number", [21, 22])
def test_the_transcription_is_right_where_minionpy_can_tell(number):
    points = np.random.default_rng(0).uniform(-100, 100, (20, 10))
    data = pss_functions.get(f"cec2017_f{number}", 10).args[:2]
    expected = minionpy.CEC2017Functions(number, 10)(points.tolist())
    np.testing.assert_allclose([transcription(number, x, *data) for x in points], expected, 1e-12)


@pytest.mark.parametrize("number", range(1, 31))
def test_matches_the_organisers_program_at_every_dimension(number):
    rng = np.random.default_rng(number)
    for dim in defined_dimensions(number):
        problem = pss_functions.get(f"cec2017_f{number}", dim, bias=True)
        shifts = problem.args[0]
        near = [shifts + rng.normal(size=shifts.shape) * size for size in (0, 1e-9, 1e-4, 1)]
        points = np.vstack([rng.choice([-100.0, 100.0], (10, dim)), *near])
        # With one number of rows, the functions share the kernels of their operations.
        points = np.vstack([points, rng.uniform(-100, 100, (54 - len(points), dim))])
        if (number, dim) in ((21, 2), (22, 2)):  # which minionpy refuses
            expected = [transcription(number, x, *problem.args[:2]) for x in points]
        else:
            expected = minionpy.CEC2017Functions(number, dim)(points.tolist())
        found = jax.vmap(problem)(points)
        np.testing.assert_allclose(found, expected, rtol=1e-10, err_msg=f"n = {dim}")


@pytest.mark.parametrize("number", range(1, 31))
def test_the_error_vanishes_at_the_optimum_and_is_finite_at_corners_in_float32(number):
    with jax.enable_x64(False):
        name = f"cec2017_f{number}"
        best = pss_functions.optimum(name, 10)
        points = jnp.asarray([best.x, np.full(10, 100.0)], float)
        at_best, at_corner = jax.jit(jax.vmap(pss_functions.get(name, 10)))(points)
    assert best.value == 0
    assert at_best.dtype == np.float32
    assert abs(at_best) < 10 * np.spacing(np.float32(419))  # the rounding of Schwefel's ten terms
    assert np.isfinite(at_corner)


def test_a_small_error_is_not_lost_to_the_bias_in_float32():
    x = pss_functions.optimum("cec2017_f5", 10).x + 1e-3
    expected = minionpy.CEC2017Functions(5, 10)([x.tolist()])[0] - 500
    with jax.enable_x64(False):
        found = pss_functions.get("cec2017_f5", 10)(jnp.asarray(x, float))
    assert expected < np.spacing(np.float32(500))
    assert found == pytest.approx(expected, rel=0.02)


def test_rotations_ask_for_full_precision():
    text = jax.jit(pss_functions.get("cec2017_f21", 10).__call__).lower(np.zeros(10)).as_text()
    assert text.count("precision = [HIGHEST, HIGHEST]") == text.count("dot_general") == 3


@pytest.mark.parametrize(("name", "dim"), [("f11", 2), ("f11", 20), ("f29", 2), ("f1", 7)])
def test_an_undefined_dimension_is_refused(name, dim):
    with pytest.raises(ValueError, match=f"50 or 100 variables, not {dim}"):
        pss_functions.get(f"cec2017_{name}", dim)


def test_a_named_folder_is_read_however_its_files_were_saved(tmp_path):
    for name in "M_11_D10.txt", "shift_data_11.txt", "shuffle_data_11_D10.txt":
        with pytest.raises(FileNotFoundError, match="is missing"):
            pss_functions.get("cec2017_f11", 10, data=tmp_path)
        text = (find_folder(None) / name).read_text()
        (tmp_path / name).write_text(text, encoding="utf-16", newline="\r\n")
    copied = pss_functions.get("cec2017_f11", 10, data=tmp_path)
    np.testing.assert_array_equal(copied.args[1], pss_functions.get("cec2017_f11", 10).args[1])


def test_a_short_file_is_named(tmp_path):
    shutil.copy(find_folder(None) / "shift_data_1.txt", tmp_path)
    (tmp_path / "M_1_D10.txt").write_text("1 2 3")
    with pytest.raises(ValueError, match=r"M_1_D10.txt must hold 1 × 100 numbers"):
        pss_functions.get("cec2017_f1", 10, data=tmp_path)
