"""Derivative-free global optimisation in JAX, built on Pareto-like Sequential Sampling."""

from ._drivers.result import Record, Result
from ._drivers.run import pss_run, pss_step
from ._drivers.stopping import Status
from ._drivers.sweep import sweep
from ._host.checkpoint import load_state, save_state
from ._host.curve_fit import curve_fit
from ._host.minimize import minimize
from ._methods.adaptive.method import AdaptivePSS
from ._methods.islands import Islands
from ._methods.levy import LevyPSS
from ._methods.local_best import LocalBestPSS
from ._methods.pss import PSS
from ._methods.sequential import Sequential
from ._methods.spiral import SpiralPSS
from ._methods.staged import StagedPSS
from ._methods.state import State
from ._problem.problem import Problem

__version__ = "0.1.0"

__all__ = [
    "PSS",
    "AdaptivePSS",
    "Islands",
    "LevyPSS",
    "LocalBestPSS",
    "Problem",
    "Record",
    "Result",
    "Sequential",
    "SpiralPSS",
    "StagedPSS",
    "State",
    "Status",
    "curve_fit",
    "load_state",
    "minimize",
    "pss_run",
    "pss_step",
    "save_state",
    "sweep",
]
