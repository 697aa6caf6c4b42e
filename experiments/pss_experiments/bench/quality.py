"""How good AdaptivePSS's answers are on COCO's suites and CEC2006, beside the peers'."""

import dataclasses
import functools
import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pss_jax import AdaptivePSS
from pss_jax.extend import Method, replacing, require

from .._environment import describe
from .._tables import markdown
from .ask_and_tell import least_errors
from .black_box_peers import PEERS, peers_of
from .black_boxes import FAMILIES, Family, least_error, score
from .kept import kept
from .timing import Settings

QUICK = Family("bbob", 20, 60, (1,), (6,), repeats=1)


def quality(settings: Settings) -> Iterator[str]:
    for module in "cocoex", "cma", "pygmo", "minionpy", "nlopt":
        require(module, "quality")
    summary = []
    for family in [QUICK] if settings.quick else FAMILIES:
        scores = {"AdaptivePSS": our_scores(AdaptivePSS(), family)}
        for peer in peers_of(family):
            scores[peer] = peer_scores(peer, family, settings.keep)
        yield _table(family, scores)
        facts: dict[str, object] = {
            "suite": family.suite,
            "dim": family.dim,
            "budget": family.budget,
        }
        facts["instances"] = family.instances
        facts["values"], facts["batch"] = family.values, family.batch
        means = {name: round(float(column.mean()), 4) for name, column in scores.items()}
        summary.append({"label": family.label, **facts, "scores": means})
    if settings.summary is not None:
        head = {"format_version": 1, "environment": describe()}
        text = json.dumps(head | {"families": summary}, indent=1)
        with replacing(settings.summary) as file:
            file.write(f"{text}\n".encode())


def our_scores(method: Method, family: Family) -> np.ndarray:
    """Give each function's mean share of the targets."""
    runs = list(itertools.product(family.functions, family.instances, range(family.repeats)))
    boxes, seeds = [family.load(*run[:2]) for run in runs], [_seed(*run) for run in runs]
    if family.batch is not None:
        size = "batch" if hasattr(method, "batch") else "population"
        method = dataclasses.replace(method, **{size: family.batch})  # type: ignore[type-var]
    errors = least_errors(method.with_budget(family.budget), boxes, seeds)
    return score(errors).reshape(len(family.functions), -1).mean(axis=1)


def peer_scores(peer: str, family: Family, keep: Path | None) -> np.ndarray:
    def run(function: int, instance: int) -> list[float]:
        box, seed = family.load(function, instance), _seed(function, instance)
        with warnings.catch_warnings(action="ignore"):
            return [least_error(PEERS[peer], box, family.budget, seed)]

    errors = []
    for function, instance in itertools.product(family.functions, family.instances):
        name = f"{peer}-{family.suite}-f{function}-n{family.dim}-b{family.budget}-i{instance}"
        name += f"-{family.variant}" if family.variant else ""
        errors += kept(keep, name, functools.partial(run, function, instance))
    return score(errors).reshape(-1, len(family.instances)).mean(axis=1)


def _seed(function: int, instance: int, repeat: int = 0) -> int:
    return 100_000 * repeat + 1000 * instance + function


def _table(family: Family, scores: dict[str, np.ndarray]) -> str:
    table = np.column_stack(list(scores.values()))
    labels = [*(f"f{function}" for function in family.functions), "mean"]
    rows = [
        [label, *(f"**{v:.0%}**" if v == row.max() else f"{v:.0%}" for v in row)]
        for label, row in zip(labels, [*table, table.mean(axis=0)], strict=True)
    ]
    return markdown([family.label, *scores], rows)
