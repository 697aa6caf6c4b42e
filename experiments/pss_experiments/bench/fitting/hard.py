"""How near to the least squares a fit comes with no good start, beside SciPy with restarts."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pss_jax import AdaptivePSS, Problem, sweep

from ..._tables import markdown
from ..timing import Settings
from .held_out import HELD_OUT
from .models import FITS, Fit

_TARGETS = 10.0 ** -np.arange(7)  # of the excess over the least sum of squares, relative to it
_SOLVED = 1e-4


def hard_fits(settings: Settings) -> Iterator[str]:
    groups, runs, budget = {"tuned on": FITS, "held out": HELD_OUT}, 20, 5000
    if settings.quick:
        groups, runs, budget = {"tuned on": {"diode": FITS["diode"]}}, 2, 120
    contenders: dict[str, Callable[[Fit], Any]] = {
        "ours, residuals": lambda fit: ours(fit, True, runs, budget),
        "ours, their sum": lambda fit: ours(fit, False, runs, budget),
        "least_squares": lambda fit: [restarted(fit, seed, budget) for seed in range(runs)],
    }
    yield (
        f"{runs} runs of {budget:,} calls. Each cell has the share of {len(_TARGETS)} targets that"
        f" is reached, and the share of runs within {_SOLVED} of the least sum of squares."
    )
    for label, fits in groups.items():
        errors = {
            name: [excess(fit, solve(fit)) for solve in contenders.values()]
            for name, fit in fits.items()
        }
        errors["all"] = list(np.concatenate(list(errors.values()), axis=1))
        rows = [[name, *map(shares, row)] for name, row in errors.items()]
        yield markdown([label, *contenders], rows)


def shares(errors: np.ndarray) -> str:
    return f"{np.mean(errors[:, None] <= _TARGETS):.0%}, {np.mean(errors <= _SOLVED):.0%}"


def excess(fit: Fit, values: Any) -> np.ndarray:
    """Compare with the optimum that SciPy finds from the truth."""
    from scipy.optimize import least_squares

    exact = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    least = 2 * least_squares(fit.residuals(np), fit.truth, x_scale=fit.scales, **exact).cost
    return np.asarray(values) / least - 1


def ours(fit: Fit, as_residuals: bool, runs: int, budget: int) -> Any:
    problem = Problem(fit.residuals(jnp), *fit.box, least_squares=True)
    problem = problem if as_residuals else Problem(problem.__call__, *fit.box)
    return sweep(jax.random.key(0), problem, AdaptivePSS(budget), runs=runs).fun


def restarted(fit: Fit, seed: int, budget: int) -> float:
    """Start `least_squares` anywhere until the calls are spent, those for its Jacobian included."""
    from scipy.optimize import least_squares

    rng, residuals, values = np.random.default_rng(seed), fit.residuals(np), [np.inf]

    def counted(p: np.ndarray) -> np.ndarray:
        values.append(np.sum((found := residuals(p)) ** 2))
        return found

    options = {"bounds": fit.box, "x_scale": fit.scales, "max_nfev": 50}
    while len(values) <= budget:
        # It refuses a start at which the model overflows.
        with np.errstate(all="ignore"), contextlib.suppress(ValueError, np.linalg.LinAlgError):
            least_squares(counted, rng.uniform(*fit.box), **options)
    return float(np.nanmin(values[: budget + 1]))
