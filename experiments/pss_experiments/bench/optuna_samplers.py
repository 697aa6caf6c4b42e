"""Our Optuna sampler beside Optuna's own, on COCO's bbob functions."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pss_functions._messages import require

from .._files import write_whole
from .._tables import markdown
from .black_boxes import BlackBox, Family, score
from .timing import Settings

_OURS = "AdaptivePSSSampler"
_PEERS = "TPESampler", "CmaEsSampler"
_INSTANCES = 6, 7  # AdaptivePSS was tuned on others


def samplers(settings: Settings) -> Iterator[str]:
    optuna = require("optuna", "quality")
    require("cocoex", "quality")
    require("cmaes", "quality")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    dims, budgets = ((2,), (3, 5)) if settings.quick else ((5, 10), (250, 1000))
    functions = (1,) if settings.quick else tuple(range(1, 25))

    rows = []
    for dim in dims:
        for budget in budgets:
            family = Family("bbob", dim, budget, functions)
            ours = _errors(_OURS, family)[:, -1]
            # The peers plan for no budget, so one long run serves every budget.
            longest = family._replace(budget=budgets[-1])
            peers = [_errors(name, longest, settings.keep)[:, budget - 1] for name in _PEERS]
            scores = [f"{score(errors).mean():.3f}" for errors in (ours, *peers)]
            rows.append([dim, budget, *scores, *(_record(ours, peer) for peer in peers)])
    versus = [f"won : lost, {name}" for name in _PEERS]
    yield markdown(["n", "trials", _OURS, *_PEERS, *versus], rows)
    yield (
        "The share of the 51 targets from 100 to 1e-8 that a run reaches, over"
        f" {len(functions) * len(_INSTANCES)} problems, and the problems on which"
        f" {_OURS} reaches more or fewer. Optuna {optuna.__version__}."
    )


def _record(ours: np.ndarray, theirs: np.ndarray) -> str:
    lead = score(ours) - score(theirs)
    return f"{np.sum(lead > 0)} : {np.sum(lead < 0)}"


def _errors(sampler: str, family: Family, keep: Path | None = None) -> np.ndarray:
    """Give the least error so far, with a row for each problem and a column for each trial."""
    rows = []
    for function in family.functions:
        for instance in _INSTANCES:
            name = f"{sampler}-bbob{function}-i{instance}-n{family.dim}-b{family.budget}.json"
            if keep is not None and (keep / name).exists():
                rows.append(json.loads((keep / name).read_text())["errors"])
                continue
            seed = 100 * function + instance
            rows.append(_run(sampler, family.load(function, instance), family.budget, seed))
            if keep is not None:
                keep.mkdir(parents=True, exist_ok=True)
                content = json.dumps({"format_version": 1, "errors": rows[-1]})
                write_whole(keep / name, content.encode())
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
