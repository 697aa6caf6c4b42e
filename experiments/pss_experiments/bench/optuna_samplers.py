"""Our Optuna sampler beside Optuna's own, on COCO's bbob functions."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pss_jax.extend import require

from .._tables import markdown
from .black_boxes import BlackBox, Family, score
from .kept import kept
from .timing import Settings

_OURS = "AdaptivePSSSampler"
_PEERS = "TPESampler", "CmaEsSampler"


def samplers(settings: Settings) -> Iterator[str]:
    optuna = require("optuna", "quality")
    require("cocoex", "quality")
    require("cmaes", "quality")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    longest = Family("bbob", 2, 5, (1,)) if settings.quick else Family("bbob", 5, 1000)
    # The peers plan for no budget, so one long run serves every budget.
    theirs = [_errors(name, longest, settings.keep) for name in _PEERS]

    rows = []
    for budget in longest.budget // 4, longest.budget:
        ours = _errors(_OURS, longest._replace(budget=budget))[:, -1]
        peers = [errors[:, budget - 1] for errors in theirs]
        scores = [f"{score(errors).mean():.0%}" for errors in (ours, *peers)]
        rows.append([budget, *scores, *(_record(ours, peer) for peer in peers)])
    versus = [f"won : lost, {name}" for name in _PEERS]
    yield markdown(["trials", _OURS, *_PEERS, *versus], rows)
    yield (
        f"The share of the 51 targets from 100 to 1e-8 that a run reaches, over {len(ours)}"
        f" problems in {longest.dim} variables, and the problems on which {_OURS} reaches more"
        f" or fewer. Optuna {optuna.__version__}."
    )


def _record(ours: np.ndarray, theirs: np.ndarray) -> str:
    lead = score(ours) - score(theirs)
    return f"{np.sum(lead > 0)} : {np.sum(lead < 0)}"


def _errors(sampler: str, family: Family, keep: Path | None = None) -> np.ndarray:
    """Give the least error so far, with a row for each problem and a column for each trial."""
    rows = []
    for function, instance in itertools.product(family.functions, family.instances):
        name = f"{sampler}-bbob{function}-i{instance}-n{family.dim}-b{family.budget}"
        box, seed = family.load(function, instance), 100 * function + instance
        rows.append(kept(keep, name, functools.partial(_run, sampler, box, family.budget, seed)))
    return np.array(rows)


def _run(name: str, box: BlackBox, budget: int, seed: int) -> list[float]:
    import optuna

    from pss_jax.adapters import optuna as ours

    def objective(trial: Any) -> float:
        limits = enumerate(zip(box.lower, box.upper, strict=True))
        return box.objective(np.array([trial.suggest_float(f"x{i}", *pair) for i, pair in limits]))

    if name == _OURS:
        sampler = getattr(ours, name)(budget, seed=seed)
    else:
        options = {"multivariate": True, "constant_liar": False} if name == "TPESampler" else {}
        sampler = getattr(optuna.samplers, name)(seed=seed, **options)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=budget)
    values = np.array([trial.value for trial in study.get_trials(deepcopy=False)])
    return (np.minimum.accumulate(values) - box.optimum).tolist()
