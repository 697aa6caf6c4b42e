"""Keep the memory of `AdaptivePSS` apart from what users own, so that it never needs a migration.

Only the code that wrote such a memory reads it. Any other begins its stages from the best point.
"""

import jax
import numpy as np

from .._methods.adaptive.method import Memory
from .._methods.state import Optima, State

Arrays = dict[str, np.ndarray]
REVISION = 1  # raise it whenever that memory changes its meaning
_PRIVATE = "private."


def named_leaves(state: State) -> Arrays:
    """Name each leaf by its path, in the order of the leaves."""
    named: Arrays = {}
    for path, node in jax.tree.leaves_with_path(state, _is_private):
        root = (_PRIVATE[:-1] if _is_private(node) else "state") + jax.tree_util.keystr(path)
        for inner, part in jax.tree.leaves_with_path(node, lambda part: isinstance(part, Optima)):
            if isinstance(part, Optima):  # which are the user's, wherever a stage keeps them
                owner = "optima" + jax.tree_util.keystr(path)
                named |= {f"{owner}.{name}": np.asarray(a) for name, a in part._asdict().items()}
            else:
                named[root + jax.tree_util.keystr(inner)] = np.asarray(part)
    return named


def with_usable_memory(stored: Arrays, fresh: Arrays) -> Arrays:
    """Put the fresh memory in place of one from other code, or with other stages or sizes."""

    def outline(arrays: Arrays) -> dict[str, object]:
        return {n: (a.shape, a.dtype) for n, a in arrays.items() if n.startswith(_PRIVATE)}

    if str(stored.get("private_revision")) == str(REVISION) and outline(stored) == outline(fresh):
        return stored
    return stored | {name: fresh[name] for name in outline(fresh)}


def _is_private(node: object) -> bool:
    return isinstance(node, Memory)
