"""Pickle the user's functions for our worker processes, with the settings that those lack."""

import pickle
import types
import warnings
from typing import Any

from ..._problem import evaluations, layout, ranges, weighing
from .. import calls as functions_module
from .. import outputs, slopes
from ..calls import Functions
from . import modules, remote
from .modules import Name

# By reference, unpickling these would import this package, and with it JAX.
_BY_VALUE = (
    *(evaluations, layout, ranges, weighing),
    *(functions_module, outputs, slopes, remote, modules),
)


class Package:
    """A pickled `remote.Worker`.

    A setting's value is added only once a worker has found its own to differ, since modules may
    load a great deal of data that is the same everywhere.
    """

    def __init__(self, functions: Functions):
        self._functions = functions
        # What `__main__` holds travels with its functions.
        self._settings = modules.settings(functions.code, with_main=False)
        self._digests = modules.digests(self._settings)
        self._values: dict[Name, Any] = {}
        self.add([])

    def add(self, names: list[Name]) -> None:
        import cloudpickle

        for name in names:
            if name in self._digests and name not in self._values:
                self._add(name)
        worker = remote.Worker(self._functions, self._digests, self._values)
        for module in _BY_VALUE:
            cloudpickle.register_pickle_by_value(module)
        try:
            self.pickled: bytes = cloudpickle.dumps(worker)
        finally:
            for module in _BY_VALUE:
                cloudpickle.unregister_pickle_by_value(module)

    def _add(self, name: Name) -> None:
        import cloudpickle

        value = self._settings[name]
        try:
            if isinstance(value, types.FunctionType) and str(name) == _own_name(value):
                raise pickle.PicklingError("a function is sent by its name alone")
            cloudpickle.dumps(value)
        except Exception as error:
            del self._digests[name]
            warnings.warn(
                f"{name} is different in the workers, and cannot be sent to them ({error}). They"
                " may compute another function. Set it where its module is imported.",
                RuntimeWarning,
                stacklevel=1,
            )
        else:
            self._values[name] = value


def _own_name(function: types.FunctionType) -> str:
    return f"{function.__module__}.{function.__qualname__}"
