"""What each command does."""

import contextlib
import os
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pss_functions
from pss_jax.extend import check_whole, default_method

from . import _points
from ._loading import Loader, require_finite, variables
from ._methods import METHODS, RIVALS
from ._minimizing import minimize
from ._tables import figure, markdown
from ._user_files import printing_to_stderr
from .stats import summarise


def execute(command: str, float32: bool = False, **arguments: Any) -> None:
    actions: dict[str, Any] = {
        "minimize": minimize,
        "run": _run,
        "list": _list,
        "study": _study,
        "reproduce": _reproduce,
        "bench": _bench,
    }
    with contextlib.ExitStack() as stack:
        if command != "bench":  # whose cold times must include compiling
            stack.enter_context(_compilation_cache())
        if command != "minimize":  # which leaves the precision to the user's file
            stack.enter_context(jax.enable_x64(not float32))
        actions[command](**arguments)


@contextlib.contextmanager
def _compilation_cache() -> Iterator[None]:
    """Keep compiled programs between commands, in the user's own JAX cache if there is one."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pss-jax"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder.absolute()))
    cache, show = jax.config.values["jax_compilation_cache_dir"], warnings.showwarning

    def drop_damaged(message: Any, *details: Any) -> None:
        """JAX warns of an entry that a kill or a full disk has cut short, and never replaces it."""
        for program in re.findall(r"\bjit_\w+", str(message)) if cache else ():
            for entry in Path(cache).glob(f"{program}-*"):
                with contextlib.suppress(OSError):
                    entry.unlink()
        show(message, *details)

    with warnings.catch_warnings():
        warnings.showwarning = drop_damaged  # type: ignore[assignment]
        yield


def _run(
    problem: str,
    dim: int | None,
    runs: int,
    method: str | None,
    evaluations: int | None,
    seed: int,
    shifted: bool,
    bounds: Any,
    jit: bool | None,
    progress: bool | None,
    **settings: Any,
) -> None:
    as_json = settings.pop("json")
    settings = {name: value for name, value in settings.items() if value is not None}
    if evaluations is not None and "iterations" in settings:
        raise ValueError("give --iterations or --evaluations, not both")
    check_whole("seed", seed, 0, 2**32 - 1)
    if method and method.lower() == "adaptivepss" and "population" in settings:
        settings["batch"] = settings.pop("population")
    loader, options = Loader(Path()), {"shifted": True} if shifted else {}
    with printing_to_stderr() if as_json else contextlib.nullcontext():
        optimiser = loader.method(method or "PSS", **settings)
        loaded = loader.problem(problem, dim, bounds, jit, **options)
        optimiser = optimiser if method or settings else default_method(loaded.problem)
        optimiser = optimiser if evaluations is None else optimiser.with_budget(evaluations)
        require_finite(problem, loaded.problem)
        began, runs = time.perf_counter(), check_whole("runs", runs, 1, 2**63)
        with loader.active(method or "", problem):
            result, compiled = loaded.solve(seed, optimiser, runs, history=False, progress=progress)
    seconds = time.perf_counter() - began
    summary = summarise(result.fun, result.success, loaded.problem.maximize)
    if summary.best is None:
        raise ValueError(f"no run found a feasible point of {problem} with a finite value")
    winner = int(np.argmax(result.success & (result.fun == summary.best)))
    facts = {
        "problem": problem,
        "dim": variables(loaded.problem),
        "method": repr(optimiser),
        "runs": runs,
        "evaluations": optimiser.evaluations,
        "seed": seed,
        "precision": str(result.fun.dtype),
        "compiled": compiled,
    }
    point = jax.tree.map(lambda leaf: leaf[winner], result.x)
    if as_json:
        x = _points.as_json(loaded.problem, point)
        values = [
            v if ok else None for v, ok in zip(result.fun.tolist(), result.success, strict=True)
        ]
        print(
            _points.json_text(
                facts | summary._asdict() | {"seconds": seconds, "x": x, "values": values}
            )
        )
        return
    print(
        "{problem}, {dim} variable{s}: {runs:,} runs of {evaluations:,} evaluations,"
        " seed {seed}, {precision}\n{method}".format(**facts, s="s" * (facts["dim"] != 1))
    )
    print(f"best     {figure(summary.best)}\nmedian   {figure(summary.median)}")
    print(f"mean     {figure(summary.mean)} ± {figure(summary.std)}")
    print(f"worst    {figure(summary.worst)}")
    if summary.feasible < 1:
        print(f"feasible {summary.feasible:.1%} of runs; the others are left out above")
    how = "with compiling" if compiled else "in Python"
    how += "; for JAX code, --jit is faster" * (loaded.jit is None and not compiled)
    print(f"time     {seconds:.2f} s, {how}")
    print(_points.labelled("best at", loaded.problem, point, digits=6))


def _list() -> None:
    rows = []
    for name in pss_functions.names():
        usual, allowed = pss_functions.dimensions(name)
        if name.startswith("cec2017"):  # these can be described without their data
            rows.append([name, usual, allowed, "[-100, 100]", 0])
            continue
        problem = pss_functions.get(name)
        limits = [
            np.unique(np.hstack([*map(np.ravel, jax.tree.leaves(b))]))
            for b in (problem.lower, problem.upper)
        ]
        box = (
            "varies"
            if len(limits[0]) + len(limits[1]) > 2
            else f"[{limits[0][0]:g}, {limits[1][0]:g}]"
        )
        rows.append([name, usual, allowed, box, figure(pss_functions.optimum(name).value, 10)])
    print(markdown(["problem", "dim", "takes", "box", "optimum"], rows))
    print(f"\nMethods: {', '.join(METHODS)}\nRivals: {', '.join(RIVALS)}")


def _study(file: Path, out: Path, progress: bool | None) -> None:
    from .study import run_study

    print(run_study(file, out, progress=progress).digest())


def _reproduce(names: list[str], out: Path, progress: bool | None) -> None:
    from .paper import reproduce

    reproduce(names, out, progress=progress)


def _bench(**arguments: Any) -> None:
    from .bench import bench

    bench(**arguments)
