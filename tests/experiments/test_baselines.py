"""Each baseline against its equations, one coordinate at a time, fed the same random numbers."""

import math

import jax
import numpy as np
import pytest

from helpers import EVERYTHING, KEY
from pss_experiments.baselines import MPSFHS, PFA, PSO, WOA
from pss_experiments.baselines._evosax import Evosax
from pss_experiments.baselines._fitness import fitness, unit_of
from pss_jax import Problem, pss_run
from pss_jax.extend import Draws

LOWER, UPPER = np.array([-5.0, 0.0, 2.0]), np.array([5.0, 1.0, 9.0])
AGENTS, LAST = 6, 12


def bowl(x):
    return ((x - np.array([1.0, 0.9, 3.0])) ** 2).sum()


def boxed(x):
    return np.clip(x, LOWER, UPPER)


def numbers(method, *shapes, first=0):
    """List each generation's uniforms."""
    key = method.init(KEY, Problem(bowl, LOWER, UPPER)).key

    def generation(index):
        draws = Draws(key, index, float, first)
        return [draws.uniform(*shape) for shape in shapes]

    drawn = jax.jit(jax.vmap(generation))(np.arange(method.iterations + 1))
    return list(zip(*jax.device_get(drawn), strict=True))


def assert_candidates(method, expected):
    result = pss_run(KEY, Problem(bowl, LOWER, UPPER), method, record=EVERYTHING)
    np.testing.assert_allclose(result.populations, expected, rtol=1e-9, atol=1e-12)


def test_woa():
    method = WOA(AGENTS, LAST)
    (u, _), *later = numbers(method, (AGENTS, 3), (5, AGENTS))
    seen = [LOWER + u * (UPPER - LOWER)]
    for t, (_, drawn) in enumerate(later):
        a, best, x, moved = 2 - 2 * t / LAST, min(np.vstack(seen), key=bowl), seen[-1], []
        for i, (r1, r2, p, turn, pick) in enumerate(drawn.T):
            A, C, turn = a * (2 * r1 - 1), 2 * r2, 2 * turn - 1
            if p < 0.5:
                z = best if abs(A) < 1 else x[int(pick * AGENTS)]
                moved.append(z - A * abs(C * z - x[i]))
            else:
                moved.append(best + abs(best - x[i]) * np.exp(turn) * np.cos(2 * np.pi * turn))
        seen.append(boxed(moved))
    assert_candidates(method, seen)


def test_pso():
    method = PSO(AGENTS, LAST)
    (((u, _),), *later) = numbers(method, (2, AGENTS, 3))
    x, v = LOWER + u * (UPPER - LOWER), np.zeros((AGENTS, 3))
    seen, own = [x], x.copy()
    for ((r1, r2),) in later:
        v = 0.7298 * v + 1.49618 * (r1 * (own - x) + r2 * (min(own, key=bowl) - x))
        x = boxed(x + v)
        v[(x == LOWER) | (x == UPPER)] = 0
        own = np.array([min(old, new, key=bowl) for old, new in zip(own, x, strict=True)])
        seen.append(x)
    assert_candidates(method, seen)


def test_pfa():
    method = PFA(AGENTS, LAST)
    ((_, _, u), _), *later = numbers(method, (3, AGENTS, 3), (2, AGENTS))
    x = LOWER + u * (UPPER - LOWER)
    seen, previous = [x], min(x, key=bowl)
    for k, ((r1, r2, u), (a, b)) in enumerate(later, 1):
        p, moved = np.argmin([bowl(member) for member in x]), []
        for i in range(AGENTS):
            if i == p:
                step = 2 * r1[i] * (x[p] - previous) + (2 * u[i] - 1) * np.exp(-2 * k / LAST)
            else:
                step = (1 + a[i]) * r1[i] * (x[i - 1] - x[i]) + (1 + b[i]) * r2[i] * (x[p] - x[i])
                step += (1 - k / LAST) * (2 * u[i] - 1) * np.linalg.norm(x[i] - x[i - 1])
            moved.append(boxed(x[i] + step))
        seen.append(np.array(moved))
        previous = x[p]
        x = np.array([min(old, new, key=bowl) for old, new in zip(x, moved, strict=True)])
    assert_candidates(method, seen)


def test_mpsfhs():
    size, method = 5, MPSFHS(iterations=200, memory_size=5, h_0=0.5, p_0=0.4)
    drawn = zip(numbers(method, (2, 3)), numbers(method, (3,), first=2**30), strict=True)
    memory, labels, seen = [], [], []
    for t, (((pick, u),), (r,)) in enumerate(drawn):
        x, made = np.empty(3), []
        for j in range(3):
            h, p, column = 0.5, 0.4, [row[j] for row in labels]
            if t >= size + math.ceil(2 * size):
                h = np.clip(column.count("memory") / size, 0.5, 0.99)
                p = np.clip(column.count("pitch") / size, 0.05, 0.4)
            made.append("fresh" if t < size or r[j] >= h else "pitch" if r[j] < h * p else "memory")
            if made[j] == "fresh":
                x[j] = LOWER[j] + u[j] * (UPPER[j] - LOWER[j])
            else:
                x[j] = memory[int(pick[j] * size)][j]
                x[j] += (made[j] == "pitch") * (2 * u[j] - 1) * (UPPER[j] - LOWER[j])
        seen.append([x := boxed(x)])
        if t < size:
            memory.append(x)
            labels.append(made)
        elif bowl(x) < bowl(memory[worst := np.argmax([bowl(row) for row in memory])]):
            memory[worst], labels[worst] = x, made
    assert_candidates(method, seen)


@pytest.mark.parametrize("xp", [np, jax.numpy])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_rivals_see_the_feasibility_rules_at_any_scale(scale, xp, precision):
    value = np.array([-1e15, -1, 0, 1e-9, 2e-9, 3, 1e14, 1e15, np.inf, 5, -5, -5, np.inf])
    violation = np.array([0] * 9 + [1e-15, 2e-15, 1e9, np.inf])
    value, violation = (xp.asarray(scale * a, precision) for a in (value, violation))
    first = xp.asarray(scale * np.array([1, 5, 2, np.inf, 3]), precision)
    seen = np.asarray(fitness(value, violation, unit_of(first, xp), xp))
    assert np.all(np.diff(seen) > 0) and np.isfinite(seen.astype(np.float32) ** 2).all()
    assert seen[5] == pytest.approx(6)
    for flat in 0, scale, np.inf:
        assert 0 < unit_of(xp.full(3, flat, precision), xp) < np.inf


def test_a_rival_starts_with_the_stated_spread_or_refuses_it():
    problem = Problem(lambda x: x @ x, [-1] * 3, [1] * 3)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        method = Evosax("GuidedES", population=400, iterations=1, spread=0.01)
        samples = pss_run(KEY, problem, method, record=EVERYTHING).populations[1]
        assert np.std(samples, axis=0).mean() == pytest.approx(0.02, rel=0.1)
        with pytest.raises(ValueError, match="leave out spread"):
            pss_run(KEY, problem, Evosax("PSO", spread=0.01))
