"""The methods that the command knows by name: those that the packages export."""

import inspect

import pss_jax
from pss_jax.extend import Method, unknown

from . import baselines
from .baselines._evosax import Evosax
from .baselines._scipy import DifferentialEvolution

EXPORTED: dict[str, type[Method]] = {
    name: kind
    for package in (pss_jax, baselines)
    for name in package.__all__
    if inspect.isclass(kind := getattr(package, name)) and issubclass(kind, Method)
}


def _needs_no_arguments(kind: type[Method]) -> bool:
    return all(p.default is not p.empty for p in inspect.signature(kind).parameters.values())


# A hybrid needs its members, so it comes from a user's file instead.
METHODS = {name: kind for name, kind in EXPORTED.items() if _needs_no_arguments(kind)}
RIVALS = "evosax.NAME", "scipy.differential_evolution"


def named(name: str) -> Method:
    """Make one of `METHODS`, in any case, or of `RIVALS`."""
    spelling, (package, _, rest) = {known.lower(): known for known in METHODS}, name.partition(".")
    if package.lower() == "evosax":
        return Evosax(rest)
    if name.lower() == RIVALS[1]:
        return DifferentialEvolution()
    if name.lower() not in spelling:
        raise ValueError(unknown("method", name, [*METHODS, *RIVALS]))
    return METHODS[spelling[name.lower()]]()
