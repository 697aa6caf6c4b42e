"""Many minima and a gradient: beside basin hopping, and beside multistart L-BFGS under `vmap`."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pss_jax import AdaptivePSS, Problem, sweep
from pss_jax.extend import require

from .._tables import markdown
from .black_boxes import Finished
from .everyday import ranks
from .timing import Settings

_SEEDS, _MORE_SEEDS = 5, 64  # ours gets more where the optimum is known
_STEPS = 0.04, 0.08, 0.16, 0.4  # basin hopping's, as shares of the box
_STARTS, _ITERATIONS = 8, 60  # of multistart


class Case(NamedTuple):
    name: str
    objective: Callable[[Array], Array]
    size: int
    edge: float
    budget: int
    optimum: float = np.nan
    walled: bool = False  # if not, the box only says where to look, and L-BFGS-B is better without

    def problem(self) -> Problem:
        edge = np.full(self.size, self.edge)
        return Problem(self.objective, -edge, edge, gradient=True)


def _distances(points: Array) -> Array:
    first, second = np.triu_indices(len(points), 1)
    return jnp.linalg.norm(points[first] - points[second], axis=1)


def lennard_jones(x: Array) -> Array:
    attraction = _distances(x.reshape(-1, 3)) ** -6
    return 4 * jnp.sum(attraction * (attraction - 1))


def morse(x: Array, stiffness: Any = 6.0) -> Array:
    attraction = jnp.exp(stiffness * (1 - _distances(x.reshape(-1, 3))))
    return jnp.sum(attraction * (attraction - 2))


def pulse(x: Array) -> Array:
    """The mean chance that a spin is not flipped by these fields, over a band of detunings."""
    detunings = jnp.linspace(-1.5, 1.5, 12)

    def turn(spins: Array, field: Array) -> tuple[Array, None]:
        axes = jnp.column_stack([jnp.tile(field, (len(detunings), 1)), detunings])
        rate = jnp.linalg.norm(axes, axis=1, keepdims=True)
        across = jnp.cross(axes / rate, spins)
        inward = jnp.cross(axes / rate, across)
        return spins + jnp.sin(rate / 2) * across + (1 - jnp.cos(rate / 2)) * inward, None

    up = jnp.zeros((len(detunings), 3)).at[:, 2].set(1)
    return jnp.mean(1 + lax.scan(turn, up, x.reshape(-1, 2))[0][:, 2]) / 2


def sidelobes(phases: Array) -> Array:
    """The energy in a phase code's autocorrelation, away from its peak."""
    power = abs(jnp.fft.fft(jnp.exp(1j * phases), 2 * len(phases))) ** 2
    return (jnp.mean(power**2) - len(phases) ** 2) / 2


def spin_glass(angles: Array) -> Array:
    couplings = np.triu(np.random.default_rng(0).normal(size=(len(angles),) * 2), 1)
    spins = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
    return jnp.sum(spins @ couplings * spins)


# The least energies are those of Wales and Doye's tables.
CASES = (
    Case("13 Lennard-Jones atoms", lennard_jones, 39, 2.0, 3000, -44.326801),
    Case("26 Lennard-Jones atoms", lennard_jones, 78, 2.5, 30_000, -108.315616),
    Case("19 Morse atoms", morse, 57, 2.0, 10_000),
    Case("a pulse that flips spins", pulse, 40, 0.8, 5000, walled=True),
    Case("a radar's phase code", sidelobes, 64, 2 * np.pi, 10_000),
    Case("a spin glass", spin_glass, 200, 2 * np.pi, 10_000),
)


def gradients(settings: Settings) -> Iterator[str]:
    cases = [CASES[0]._replace(budget=60)] if settings.quick else CASES
    rows, medians = [], []
    for case in cases:
        runs = 2 if settings.quick else _SEEDS if np.isnan(case.optimum) else _MORE_SEEDS
        ours = sweep(jax.random.key(0), case.problem(), AdaptivePSS(case.budget), runs=runs).fun
        hopped = [[basin_hopping(case, step, seed) for seed in range(_SEEDS)] for step in _STEPS]
        values = np.asarray(ours), np.array(min(hopped, key=np.median))
        medians.append([np.median(own) for own in values])
        rows.append([case.name, str(case.size), f"{case.budget:,}"])
        rows[-1] += [_described(own, case.optimum) for own in values]
    rows.append(["mean rank", "", "", *(f"{r:.2f}" for r in ranks(np.array(medians)).mean(axis=0))])
    yield markdown(["", "variables", "gradients", "AdaptivePSS", "basinhopping"], rows)
    yield _batch(2 if settings.quick else 100)


def _described(values: np.ndarray, optimum: float) -> str:
    solved = "" if np.isnan(optimum) else f" ({np.mean(values < optimum + 1e-3):.0%} solved)"
    return f"{np.median(values):.5g}{solved}"


@functools.cache
def _with_gradient(objective: Callable[[Array], Array]) -> Any:
    return jax.jit(jax.value_and_grad(objective))


def basin_hopping(case: Case, step: float, seed: int) -> float:
    from scipy.optimize import basinhopping

    values: list[float] = []

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == case.budget:
            raise Finished
        value, slopes = _with_gradient(case.objective)(x)
        values.append(float(value))
        return values[-1], np.asarray(slopes, float)

    x0 = np.random.default_rng(seed).uniform(-case.edge, case.edge, case.size)
    bounds = [(-case.edge, case.edge)] * case.size if case.walled else None
    local = {"method": "L-BFGS-B", "jac": True, "bounds": bounds}
    with contextlib.suppress(Finished):
        basinhopping(counted, x0, 10**9, 1, 2 * case.edge * step, local, seed=seed)
    return float(np.nanmin(values))


def _batch(count: int) -> str:
    """Double our budget until the mean energy of many Morse clusters is as low as multistart's."""
    optax, stiffnesses = require("optax", "quality"), jnp.linspace(3, 8, count)
    size, edge = 39, 1.5

    def descend(x: Array, stiffness: Array) -> Array:
        solver, energy = optax.lbfgs(), functools.partial(morse, stiffness=stiffness)

        def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            x, state = carry
            value, slopes = optax.value_and_grad_from_state(energy)(x, state=state)
            change, state = solver.update(
                slopes, state, x, value=value, grad=slopes, value_fn=energy
            )
            return x + change, state

        return energy(lax.fori_loop(0, _ITERATIONS, step, (x, solver.init(x)))[0])

    def problem(stiffness: Array) -> Problem:
        return Problem(morse, [-edge] * size, [edge] * size, args=(stiffness,), gradient=True)

    def ours(budget: int) -> Array:
        return sweep(jax.random.key(0), problem, AdaptivePSS(budget), over=stiffnesses).fun

    starts = jax.random.uniform(jax.random.key(0), (count, _STARTS, size), float, -edge, edge)
    multistart = jax.jit(jax.vmap(jax.vmap(descend, (0, None))))
    goal, seconds = _timed(lambda: jnp.nanmin(multistart(starts, stiffnesses), axis=1))
    rows = [[f"Optax's L-BFGS, {_STARTS} starts", f"{goal:.2f}", f"{seconds:.2f}"]]
    for budget in 500 * 2 ** np.arange(1 if count < 100 else 5):
        energy, seconds = _timed(functools.partial(ours, int(budget)))
        rows.append([f"AdaptivePSS({budget})", f"{energy:.2f}", f"{seconds:.2f}"])
        if energy <= goal:
            break
    return markdown([f"{count} clusters of 13 Morse atoms", "mean energy", "seconds"], rows)


def _timed(energies: Callable[[], Array]) -> tuple[float, float]:
    """Time a second call, which compiles nothing."""
    jax.block_until_ready(energies())
    begun = time.perf_counter()
    return float(jnp.mean(energies())), time.perf_counter() - begun
