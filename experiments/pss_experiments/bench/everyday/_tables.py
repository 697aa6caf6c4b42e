"""How good AdaptivePSS's answers are on the everyday problems."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pss_jax import AdaptivePSS
from pss_jax.extend import Method, require

from ..._tables import figure, markdown
from ..ask_and_tell import least_values
from ..black_boxes import as_float32, five_digits
from ..kept import kept
from ..timing import Settings
from ._peers import PEERS, PENALTIES, least_value
from ._problems import PROBLEMS, Everyday

_ROUNDINGS = {"exact": None, "float32": as_float32, "five digits": five_digits}
_CONVEX_RUNS, _RANKED_RUNS = 10, 5
_TIE = 1e-6


def everyday(settings: Settings) -> Iterator[str]:
    for module in "minionpy", "biteopt":
        require(module, "quality")
    groups = {
        "tuned on": [problem for problem in PROBLEMS if not problem.held_out],
        "held out": [problem for problem in PROBLEMS if problem.held_out],
    }
    convex_runs, ranked_runs = _CONVEX_RUNS, _RANKED_RUNS
    if settings.quick:
        convex_runs, ranked_runs = 1, len(_ROUNDINGS)  # so that the tables share one program
        few = [problem for problem in PROBLEMS if problem.name in ("robust_fit", "impedance")]
        groups = {"tuned on": [problem._replace(budget=60) for problem in few]}
    for label, problems in groups.items():
        yield _convex_table(label, [problem for problem in problems if problem.convex], convex_runs)
        others = [problem for problem in problems if not problem.convex]
        yield _ranked_table(label, others, ranked_runs, settings.keep)


def solved_shares(method: Method, problem: Everyday, runs: int = _CONVEX_RUNS) -> np.ndarray:
    """Give the share of runs that end within 1% of the optimum, for each rounding."""
    box = problem.load()
    boxes = [box._replace(rounding=r) for r in _ROUNDINGS.values() for _ in range(runs)]
    values = least_values(method.with_budget(problem.budget), boxes, range(len(boxes)))
    return (values - box.optimum <= 0.01 * abs(box.optimum)).reshape(-1, runs).mean(axis=1)


def our_values(method: Method, problem: Everyday, runs: int = _RANKED_RUNS) -> np.ndarray:
    return least_values(method.with_budget(problem.budget), [problem.load()] * runs, range(runs))


def peer_values(peer: str, problem: Everyday, keep: Path | None) -> list[float]:
    """Give the least feasible value of each run, at the penalty that suits the peer best."""
    box, budget = problem.load(), problem.budget

    def run(penalty: float) -> list[float]:
        seeds = range(1, _RANKED_RUNS + 1)
        return [least_value(peer, box, budget, penalty, seed) for seed in seeds]

    tries = [
        kept(keep, f"{peer}-{problem.name}-b{budget}-p{penalty}", functools.partial(run, penalty))
        for penalty in (PENALTIES if box.inequalities else [0])
    ]
    return min(tries, key=lambda values: (np.median(values), sorted(values)))


def ranks(values: np.ndarray) -> np.ndarray:
    """Rank along the last axis. Values that agree to one part in a million share a rank."""
    own, other = values[..., :, None], values[..., None, :]
    tied = np.isclose(own, other, _TIE, 0) | np.isclose(other, own, _TIE, 0)
    return 0.5 + np.where(tied, 0.5, other < own).sum(axis=-1)


def _convex_table(label: str, problems: Sequence[Everyday], runs: int) -> str:
    shares = np.array([solved_shares(AdaptivePSS(), problem, runs) for problem in problems])
    heads = [*map(_head, problems), ["mean", "", ""]]
    rows = [
        [*head, *(f"{share:.0%}" for share in row)]
        for head, row in zip(heads, [*shares, shares.mean(axis=0)], strict=True)
    ]
    return markdown([f"runs within 1%, {label}", "n", "evaluations", *_ROUNDINGS], rows)


def _ranked_table(label: str, problems: Sequence[Everyday], runs: int, keep: Path | None) -> str:
    rows, places = [], []
    for problem in problems:
        theirs = [peer_values(peer, problem, keep) for peer in PEERS]
        ours = our_values(AdaptivePSS(), problem, runs)
        medians = np.r_[np.median(ours), np.median(theirs, axis=1)]
        places.append(ranks(medians))
        cells = [
            f"**{figure(median, 7)}**" if place == places[-1].min() else figure(median, 7)
            for median, place in zip(medians, places[-1], strict=True)
        ]
        optimum = problem.load().optimum
        rows.append([*_head(problem), figure(None if np.isnan(optimum) else optimum, 7), *cells])
    rows.append(["mean rank", "", "", "", *(f"{rank:.2f}" for rank in np.mean(places, axis=0))])
    header = [f"median value, {label}", "n", "evaluations", "optimum", "AdaptivePSS", *PEERS]
    return markdown(header, rows)


def _head(problem: Everyday) -> list[str]:
    return [problem.name, str(len(problem.load().lower)), f"{problem.budget:,}"]
