"""Time the device beside the peers, and time both ways each choice that was made without one."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pss_jax import PSS, AdaptivePSS, Problem, Record, pss_run, pss_step

from ..fitting.many import fit_all, multistart, noisy_curves
from ..graphs import LOOPS_IN_GRAPHS, NO_GRAPHS, UNROLLED_IN_GRAPHS
from ..speed_peers import evosax_run
from ..timing import Timing, race
from ..typed import YARDSTICK, ours, over_keys, typed_problem
from .rows import Parts, Row

Work = Callable[[], Any]
_EVOSAX = "evosax Sep-CMA-ES"
_FOR_MOST_RUNS = 90  # seconds for all of their rows, beyond which they get fewer generations
_ROUNDS = 3
_PASSES = 32  # over the memory, so that allocating it hardly counts
_BETWEEN_CHECKS = 1, 16, 128  # generations; each divides the last


class Sizes(NamedTuple):
    runs: tuple[int, int, int]  # few, many and most
    iterations: int
    evaluations: int  # of the default
    fits: int
    chunks: tuple[int, int]  # a smaller and a larger one than a sweep chooses
    streamed: int  # numbers, to measure the bandwidth


FULL_SIZES = Sizes((30, 4096, 1_000_000), 1000, 9000, 100_000, (2**11, 2**17), 2**28)
CPU_SIZES = Sizes((30, 128, 512), 100, 9000, 1000, (2, 128), 2**25)
QUICK_SIZES = Sizes((2, 3, 4), 20, 3000, 2, (1, 2), 2**10)


class Timer:
    """Makes the rows. Later ones use the bandwidth and the times that earlier ones measured."""

    def __init__(self, sizes: Sizes):
        self._sizes, self._bandwidth = sizes, np.nan
        self._problem, self._method = typed_problem("rastrigin", 30), PSS(30, sizes.iterations)
        self._seconds_for_a_run: dict[str, float] = {}
        self._peers = [YARDSTICK, *[_EVOSAX] * bool(importlib.util.find_spec("evosax"))]

    def parts(self) -> Parts:
        (few, many, _), fits = self._sizes.runs, self._sizes.fits
        part = functools.partial
        parts: Parts = {"the bandwidth": self._streaming}
        for runs in self._sizes.runs:
            for name in *self._peers, "sweep", "jit(vmap(pss_run))":
                parts[f"the paper, {runs:,} runs: {name}"] = part(self._paper, name, runs)
        for name in "AdaptivePSS", *self._peers[1:]:
            parts[f"n = 10, {many:,} runs: {name}"] = part(self._default, name)
        parts[f"{fits:,} fits: sweep"] = part(self._fits, by_sweep=True)
        parts[f"{fits:,} fits: {YARDSTICK}"] = part(self._fits, by_sweep=False)
        graphs: dict[str, dict[str, Any]] = {
            "none": NO_GRAPHS,
            "for each generation": {},
            "for the whole loop": LOOPS_IN_GRAPHS,
            "for the loop, unrolled": UNROLLED_IN_GRAPHS,
        }
        for name, options in graphs.items():
            parts[f"graphs, {few} runs: {name}"] = part(self._graphs, options)
        for name, fast in ("on", True), ("off", False):
            parts[f"fast maths, {many:,} runs: {name}"] = part(self._fast_maths, fast)
        for chunk in self._sizes.chunks[0], None, self._sizes.chunks[1]:
            parts[f"chunks: {f'{chunk:,} runs' if chunk else 'as planned'}"] = part(
                self._chunks, chunk
            )
        for between in _BETWEEN_CHECKS:
            parts[f"checks, {few} runs: every {between}"] = part(self._checks, between)
        return parts

    def _streaming(self) -> Row:
        numbers = jnp.zeros(self._sizes.streamed)
        passes = jax.jit(lambda x: lax.fori_loop(0, _PASSES, lambda _, x: 1 - x, x))
        timing = _timed(lambda: passes(numbers))
        self._bandwidth = 2 * _PASSES * numbers.nbytes / timing.warm
        return Row(f"{self._bandwidth / 1e9:,.1f} GB/s, read and written")

    def _row(self, work: Work, evaluations: int, numbers: int = 30, note: str = "") -> Row:
        """Time some work, which counts as writing and reading `numbers` for each evaluation."""
        timing = _timed(work)
        moved = 2 * evaluations * numbers * np.dtype(np.float32).itemsize
        values = np.asarray(timing.output)
        found, share = (
            f"median {np.median(values):.3g}{note}",
            moved / timing.warm / self._bandwidth,
        )
        right = bool(np.isfinite(values).all())
        return Row(found, right, timing._replace(output=values), evaluations, share)

    def _paper(self, name: str, runs: int) -> Row:
        method, note, (_, many, most) = self._method, "", self._sizes.runs
        expected = 2 * runs * sum(self._seconds_for_a_run.values())  # cold and warm
        if runs == most and expected > _FOR_MOST_RUNS:
            method = PSS(30, int(method.iterations * _FOR_MOST_RUNS / expected))
            note = f", after only {method.iterations} iterations"
        if name == _EVOSAX:
            work = over_keys(evosax_run("Sep_CMA_ES", self._problem, method), runs)
        else:  # with no history, as the peers keep none
            work = ours(self._problem, method, runs, record=Record(history=False))[name]
        row = self._row(work, runs * method.evaluations, note=note)
        if runs == many and row.timing is not None:
            self._seconds_for_a_run[name] = row.timing.warm / runs
        return row

    def _default(self, name: str) -> Row:
        problem, runs = typed_problem("rastrigin", 10), self._sizes.runs[1]
        budget = PSS(30).with_budget(self._sizes.evaluations)
        if name == _EVOSAX:
            work = over_keys(evosax_run("Sep_CMA_ES", problem, budget), runs)
            return self._row(work, runs * budget.evaluations, 10)
        method = AdaptivePSS(budget.evaluations)
        work = over_keys(lambda key: pss_run(key, problem, method).fun, runs)
        return self._row(work, runs * method.evaluations, 10)

    def _fits(self, by_sweep: bool) -> Row:
        """Six starts cost about as many evaluations, if a Jacobian counts one for each column."""
        curves, method = noisy_curves(self._sizes.fits)[1].astype(np.float32), AdaptivePSS(720)

        def work() -> Array:
            return fit_all(curves, method).fun if by_sweep else multistart(curves, 6, len(curves))

        return self._row(work, len(curves) * method.evaluations, curves.shape[1])

    def _runs_of(self, problem: Problem) -> Callable[[Array], Any]:
        return jax.vmap(lambda key: pss_run(key, problem, self._method).history)

    def _graphs(self, options: dict[str, Any]) -> Row:
        keys, runs = _keys(self._sizes.runs[0]), self._runs_of(self._problem)
        program = jax.jit(runs, compiler_options=options)
        row = self._row(lambda: program(keys), len(keys) * self._method.evaluations)
        same = np.array_equal(program(keys), jax.jit(runs, compiler_options=NO_GRAPHS)(keys))
        return row._replace(found=f"{'the same' if same else 'another'} history", right=same)

    def _fast_maths(self, fast: bool) -> Row:
        """Only a program for a CPU has fast maths, so run such a program here both ways."""
        keys = _keys(self._sizes.runs[1])
        runs = self._runs_of(dataclasses.replace(self._problem, fast_math=fast))
        anywhere = [jax.export.DisabledSafetyCheck.platform()]
        export = jax.export.export(jax.jit(runs), platforms=["cpu"], disabled_checks=anywhere)
        program = jax.jit(export(keys).call)
        return self._row(lambda: program(keys)[:, -1], len(keys) * self._method.evaluations)

    def _chunks(self, chunk: int | None) -> Row:
        runs, method = 2 * self._sizes.chunks[1], PSS(30, self._sizes.iterations // 5)
        work = ours(self._problem, method, runs, record=Record(history=False), chunk=chunk)
        return self._row(work["sweep"], runs * method.evaluations)

    def _checks(self, between: int) -> Row:
        """Step toward a target that is never reached, and look at it only so often."""
        problem, method, keys = self._problem, self._method, _keys(self._sizes.runs[0])
        generations = method.iterations + -method.iterations % _BETWEEN_CHECKS[-1]
        step = jax.vmap(lambda state: pss_step(state, problem, method))

        @jax.jit
        def program(keys: Array) -> Array:
            return lax.while_loop(
                lambda states: jnp.any((states.generation < generations) & (states.fun > -1)),
                lambda states: lax.fori_loop(0, between, lambda _, states: step(states), states),
                jax.vmap(lambda key: method.init(key, problem))(keys),
            ).fun

        return self._row(lambda: program(keys), len(keys) * generations * method.population)


def _keys(runs: int) -> Array:
    return jax.random.split(jax.random.key(0), runs)


def _timed(work: Work) -> Timing:
    jax.clear_caches()  # so that cold means cold
    return race({"": work}, _ROUNDS)[""]
