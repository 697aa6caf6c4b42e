"""Run the benchmarks that a command line names."""

from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp

from pss_jax.extend import unknown

from .._environment import describe
from . import (
    ablation,
    cases,
    cec2017,
    cutest,
    gradients,
    large,
    niching,
    optuna_samplers,
    policies,
    quality,
    scaling,
    speed,
    typed,
)
from .accelerators import accelerators
from .device import device
from .everyday import everyday
from .fitting.hard import hard_fits
from .fitting.many import fits
from .timing import Settings

_PARTS = {
    "typed": typed.typed,
    "fits": fits,
    "speed": speed.speed,
    "cases": cases.cases,
    "host": cases.host,
    "cec": cases.cec,
    "scaling": scaling.scaling,
    "quality": quality.quality,
    "everyday": everyday,
    "fitting": hard_fits,
    "policies": policies.policies,
    "cec2017": cec2017.cec2017,
    "cec2022": cec2017.cec2022,
    "accelerators": accelerators,
    "device": device,
    "ablation": ablation.ablation,
    "cutest": cutest.cutest,
    "gradients": gradients.gradients,
    "niching": niching.niching,
    "large": large.large,
    "optuna": optuna_samplers.samplers,
}


def bench(
    parts: Sequence[str],
    quick: bool,
    mealpy_python: Path | None,
    keep: Path | None,
    summary: Path | None = None,
) -> None:
    """Print each part's tables as they become ready."""
    for part in parts:
        if part not in _PARTS:
            raise ValueError(unknown("benchmark", part, _PARTS))
    if mealpy_python is not None and not mealpy_python.is_file():
        raise FileNotFoundError(f"there is no Python at {mealpy_python}")
    facts = "; ".join(f"{name} {value}" for name, value in describe().items())
    print(f"{facts}; {jnp.result_type(float)}" + "; QUICK SIZES, not for quoting" * quick)
    for part in parts or list(_PARTS)[:6]:
        print(f"\n## {part}", flush=True)
        jax.clear_caches()  # so that cold means cold
        try:
            for block in _PARTS[part](Settings(quick, mealpy_python, keep, summary)):
                print(f"\n{block}", flush=True)
        except ModuleNotFoundError as missing:
            print(f"\nSkipped: {missing}")
