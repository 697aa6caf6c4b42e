"""Run a user's Python file apart from every other, and note which modules it imports."""

import contextlib
import functools
import hashlib
import importlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from pss_functions._text import read_text

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_OUR_PACKAGES = "pss_jax", "pss_functions", "pss_experiments"


class UserFile:
    """A file that imports from its own folder, as a script does.

    Python keeps one module of each name, so two files beside a `model.py` each would share the
    first. Here a file's own modules are in `sys.modules` only while it is `active`.

    Attributes:
        sources: a digest of the file and of the user's modules that it has imported so far, by
            their paths from its folder.
    """

    def __init__(self, path: Path):
        import cloudpickle

        if not path.is_file():
            raise FileNotFoundError(f"there is no file {path}")
        self.path = path
        self.module = ModuleType(f"_pss_user_{path.stem}")
        self.module.__file__ = str(path)
        self.sources: dict[str, str | None] = {}
        self._modules = {self.module.__name__: self.module}
        # The standard library comes first, or a user's `queue.py` would break other libraries.
        self._search_path = [_STANDARD_LIBRARY, str(path.parent)]

        source = path.read_bytes()
        text = read_text(path) if 0 in source[:4] else source  # Python itself cannot read UTF-16
        importlib.invalidate_caches()
        with self.active():
            cloudpickle.register_pickle_by_value(self.module)  # workers cannot import it
            exec(compile(text, path, "exec"), vars(self.module))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Let the file's code run. Its functions may import more when they are called."""
        hidden = {name: sys.modules.pop(name) for name in self._namesakes()}
        shared, usual_path, usual_caching = set(sys.modules), sys.path[:], sys.dont_write_bytecode
        sys.modules.update(self._modules)
        sys.path[:0] = self._search_path
        sys.dont_write_bytecode = True  # cached bytecode misses an edit within the same second
        try:
            yield
        finally:
            self._modules = {
                name: module
                for name, module in list(sys.modules.items())
                if _package(name) not in shared and _is_users(sys.modules.get(_package(name)))
            }
            for name, module in self._modules.items():
                del sys.modules[name]
                if file := getattr(module, "__file__", None):
                    self._note(file)
            sys.modules.update(hidden)
            self._search_path += (p for p in sys.path if p not in usual_path + self._search_path)
            sys.path[:], sys.dont_write_bytecode = usual_path, usual_caching

    def _namesakes(self) -> list[str]:
        """Find the loaded modules that would be taken for this file's own."""
        loaded = dict(sys.modules)
        taken = {
            name
            for name, module in loaded.items()
            if "." not in name and name not in _OUR_PACKAGES and _is_users(module)
            if name in self._modules or PathFinder.find_spec(name, [str(self.path.parent)])
        }
        return [name for name in loaded if _package(name) in taken]

    def _note(self, file: str) -> None:
        try:
            name = Path(os.path.relpath(file, self.path.parent)).as_posix()
        except ValueError:  # on another drive
            name = file
        if name not in self.sources:
            self.sources[name] = digest(Path(file))


@contextlib.contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Keep out of the output what the user's code prints, also from workers and other programs."""
    sys.stdout.flush()
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(output, 1)
        os.close(output)


def digest(file: Path) -> str | None:
    """Give a file's SHA-256, or None if it is gone. Line endings in Python code do not count."""
    if not file.is_file():
        return None
    if file.suffix == ".py":
        return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_users(module: ModuleType | None) -> bool:
    names = getattr(module, "__dict__", {})
    places = [names["__file__"]] if names.get("__file__") else list(names.get("__path__", ()))
    is_program = module is sys.modules.get("__main__")  # multiprocessing gives it a second name
    return bool(places) and not is_program and not any(map(_is_installed, places))


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    extensions = Path(sys.base_exec_prefix, "DLLs")  # of the standard library, on Windows
    return in_packages or path.is_relative_to(_STANDARD_LIBRARY) or path.is_relative_to(extensions)
