"""What it takes to write a method or a driver of your own. docs/own-loop.md has an example."""

from ._backend.checks import number as check_number
from ._backend.checks import require, unknown
from ._backend.checks import whole as check_whole
from ._backend.files import replacing
from ._backend.pytree import pytree, static
from ._backend.random import Draws
from ._backend.tracing import with_fast_math
from ._drivers.capacity import check_memory
from ._drivers.job import default_method
from ._methods.method import Method
from ._methods.state import unevaluated
from ._problem.points import Points, select
from ._problem.space import Space

__all__ = [
    "Draws",
    "Method",
    "Points",
    "Space",
    "check_memory",
    "check_number",
    "check_whole",
    "default_method",
    "pytree",
    "replacing",
    "require",
    "select",
    "static",
    "unevaluated",
    "unknown",
    "with_fast_math",
]
