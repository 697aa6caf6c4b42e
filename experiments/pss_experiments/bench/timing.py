"""Time contenders side by side, so that a noisy machine treats them alike."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

_LONG = 2.0  # seconds; a contender this slow is timed warm only once


class Settings(NamedTuple):
    quick: bool
    mealpy_python: Path | None
    keep: Path | None
    summary: Path | None = None


class Timing(NamedTuple):
    cold: float  # the first call, with any compiling
    warm: float  # the median of the later ones
    output: Any


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Call each contender once cold, and then all of them in turn for some rounds."""
    first = {name: timed(work) for name, work in contenders.items()}
    later: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            if not later[name] or later[name][0] < _LONG:
                later[name].append(timed(work)[0])
    return {
        name: Timing(cold, statistics.median(later[name]), output)
        for name, (cold, output) in first.items()
    }


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = jax.block_until_ready(work())
    return time.perf_counter() - began, output


def python(*arguments: str, executable: Path | None = None, **options: Any) -> str:
    """Run a fresh interpreter, and return what it prints."""
    command = [str(executable or sys.executable), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        raise ChildProcessError(f"{command[0]} failed: {done.stderr.strip().splitlines()[-1:]}")
    return done.stdout


def peak_memory() -> int:
    """Give the most bytes that this process has held."""
    import resource  # not on Windows

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def duration(seconds: float) -> str:
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"
