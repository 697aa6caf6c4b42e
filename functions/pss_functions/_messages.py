"""Errors that say what to do next. `pss_experiments` words its own with these too."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

_MOST_LISTED = 12


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """Word the error for a name that is not among `choices`."""
    known = {choice.lower(): choice for choice in choices}
    for near in difflib.get_close_matches(str(name).lower(), known, n=1):
        return f"unknown {kind} {name!r}; did you mean {known[near]!r}?"
    listed = [*known.values()][:_MOST_LISTED] + ["..."] * (len(known) > _MOST_LISTED)
    return f"unknown {kind} {name!r}; choose from {', '.join(listed)}"


def require(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to get it."""
    package = module.partition(".")[0]
    advice = f"it comes with pss-jax's '{extra}' extra (pip install \".[{extra}]\" in a clone)"
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{package} is not installed; {advice}", name=module) from error
