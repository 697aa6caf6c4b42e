"""The methods that the command knows by name: those that the packages export."""

import inspect

import pss_jax
from pss_jax.extend import Method

from . import baselines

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
