"""Evaluate in a child process, which can be killed alone, with whatever it has started."""

import collections
import contextlib
import importlib.machinery
import math
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from ..._problem import evaluations, layout, outputs, slopes, weighing
from .. import calls as calls_module
from .. import constraints, digests, settings
from ..calls import Calls
from ..evaluator import Points
from . import modules, remote
from .remote import Answer, Remote, Task, configure

# By reference, unpickling these would import this package, and with it JAX.
_BY_VALUE = evaluations, layout, outputs, slopes, weighing, calls_module, constraints, digests
_BY_VALUE += settings, modules, remote, sys.modules[__name__]  # type: ignore[assignment]
# Waits for a line or for the caller's death, and then kills the child's process group. A thread in
# the child could not do this while compiled code hangs with the GIL.
_WATCHDOG = 'read line; kill -s KILL -- "-$0" || [ "$line" ] || kill -s KILL "$0"'
_LONGEST_WAIT = 0.25  # seconds; a program that the child has started can keep its pipe open
_LONGEST_CHUNK = 0.05  # seconds, after which the rest is handed back, so that little is at stake


class InChild(Task):
    """Evaluates points in the child of whichever thread calls it, here or on a cluster."""

    def __init__(self, calls: Calls, timeout: float, on_cluster: bool):
        super().__init__(calls)
        found = modules.Search(calls.functions, calls.arguments)
        # What `__main__` holds travels with its functions.
        self._values = {n: v for n, v in found.settings.items() if not n.startswith("__main__:")}
        self._remote = Remote.of(calls, found, self._values, {})
        config = self._config | {f"jax_{n}": v for n, v in self._remote.calls.settings.items()}
        config = {n: v for n, v in config.items() if not (on_cluster and remote.is_of_a_machine(n))}
        self._order = _Order(
            self.run, _by_value((_serve, config)), _by_value(self._remote), timeout
        )

    def __call__(self, points: Points) -> list[Answer]:
        return self._order(points)

    def __reduce__(self) -> Any:
        return _Order, tuple(self._order)

    def settle(self, names: list[str]) -> None:
        """Send a value only now, since modules may load much data that is the same everywhere."""
        sent = self._remote.expected.values
        for name in [name for name in names if name not in sent]:
            sent[name] = self._values[name]
            try:
                modules.require_sendable(name, sent[name])
                self._order = self._order._replace(remote=_by_value(self._remote))
            except Exception as error:
                raise ValueError(
                    f"{name} is different in the workers, and cannot be sent to them ({error})."
                    " They would compute another function, so set it where its module is imported."
                ) from None


class _Order(NamedTuple):
    """What a thread needs for an evaluation. Only its child unpickles the user's code."""

    run: str
    server: bytes
    remote: bytes
    timeout: float

    def __call__(self, points: Points) -> list[Answer]:
        child = _families[self.run].own_child(self.server)
        if child.remote != self.remote:  # importing does not count against the timeout
            child.send(self.remote)
            if isinstance(trouble := child.answer(math.inf), str):
                raise RuntimeError(f"a worker could not import the objective ({trouble})")
            if trouble is not None:
                raise trouble
            child.remote = self.remote
        child.send(points)
        answers = [child.answer(self.timeout)]
        while len(answers) < len(points) and isinstance(answers[-1], tuple):
            answers.append(child.answer(self.timeout))
        return [answer for answer in answers if answer is not None]


class _Child:
    """A fresh interpreter, which takes lambdas and needs no `__main__` guard."""

    def __init__(self, server: bytes):
        from loky.backend import get_context

        # A daemon may have no children, lest they be orphaned. Ours have watchdogs.
        multiprocessing.current_process().daemon = False
        self._pipe, theirs = multiprocessing.Pipe()
        start = "import pickle; serve, config = pickle.loads(server); serve(pipe, config)"
        variables = {"server": server, "pipe": theirs}
        self.process = get_context("loky").Process(target=exec, args=(start, variables))
        self.process.start()
        theirs.close()
        self.remote, self._lock, self._watchdog = b"", threading.Lock(), None
        if os.name == "posix":
            self._watchdog = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG, str(self.process.pid)],
                stdin=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # out of the reach of Ctrl-C
            )

    def send(self, message: bytes | Points) -> None:
        with contextlib.suppress(OSError):  # it has died, which its answer will say
            self._pipe.send(message)

    def answer(self, timeout: float) -> Any:
        """Give its next answer, or the cause for which there is none."""
        end = time.monotonic() + timeout
        try:
            while not self._pipe.poll(min(max(end - time.monotonic(), 0), _LONGEST_WAIT)):
                if not self.process.is_alive():
                    raise EOFError
                if time.monotonic() > end:
                    self.kill()
                    return f"timeout: no result within {timeout:g} s"
            pickled = self._pipe.recv_bytes()
        except (EOFError, OSError):
            self.process.join(_LONGEST_WAIT)
            self.kill()
            code = self.process.exitcode or 0
            how = (
                f"was ended by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
            )
            return f"crash: its process {how}"
        answer, where = pickle.loads(pickled)
        if where is not None:
            answer.__cause__ = RuntimeError(f"in the worker:\n{where}")
        return answer

    def kill(self) -> None:
        from loky.backend.utils import kill_process_tree

        with self._lock:
            if self.process.is_alive():
                if os.name == "posix":  # or it might take its children's end for an answer
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(self.process.pid, signal.SIGSTOP)
                kill_process_tree(self.process)
            if self._watchdog is not None and self._watchdog.returncode is None:
                self._watchdog.communicate(b"now\n")


class _Family:
    """The children that one run has in this process."""

    def __init__(self) -> None:
        self._children: dict[int, _Child] = {}  # by their threads
        self._lock, self._has_ended = threading.Lock(), False

    def own_child(self, server: bytes) -> _Child:
        with self._lock:
            if self._has_ended:
                raise CancelledError
            child = self._children.get(thread := threading.get_ident())
            if child is not None and not child.process.is_alive():
                child.kill()  # what it has started
                child = None
            self._children[thread] = child = child or _Child(server)
            return child

    def end(self) -> None:
        with self._lock:
            self._has_ended = True
            while self._children:
                self._children.popitem()[1].kill()


# An ended run stays, to turn away a task that starts late.
_families: dict[str, _Family] = collections.defaultdict(_Family)


def end_children(run: str) -> None:
    _families[run].end()


def _by_value(item: Any) -> bytes:
    import cloudpickle

    for module in _BY_VALUE:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _dumps(item)
    finally:
        for module in _BY_VALUE:
            cloudpickle.unregister_pickle_by_value(module)


class _Configuring(NamedTuple):
    """An import hook that gives JAX the caller's settings as soon as anything imports it."""

    config: dict[str, Any]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        spec: Any = importlib.machinery.PathFinder.find_spec(name) if name == "jax" else None
        if spec is not None:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (execute(module), configure(self.config))  # type: ignore[func-returns-value]
        return spec


def _serve(pipe: Any, config: dict[str, Any]) -> None:
    """Be the child: load a `Remote`, or evaluate points by it, and answer for each at once."""
    if os.name == "posix":
        os.setsid()
    sys.meta_path.insert(0, _Configuring(config))
    while True:
        try:
            if isinstance(message := pipe.recv(), bytes):
                loaded = pickle.loads(message)
                loaded.expected.assign()
                _reply(pipe, None)
                continue
            end = time.monotonic() + _LONGEST_CHUNK
            for place, (number, x) in enumerate(message.items()):
                is_due = place == 0 or time.monotonic() < end
                _reply(pipe, answer := loaded.evaluate(number, x) if is_due else None)
                if not isinstance(answer, tuple):
                    break
        except SystemExit as error:
            _reply(pipe, f"crash: it called sys.exit({error.code!r})")
        except BaseException as error:
            _reply(pipe, _portable(error), traceback.format_exc())


def _reply(pipe: Any, answer: Any, where: str | None = None) -> None:
    for stream in sys.stdout, sys.stderr:  # this process ends by being killed
        with contextlib.suppress(Exception):
            stream.flush()
    pipe.send_bytes((_dumps if where else pickle.dumps)((answer, where)))


def _portable(error: BaseException) -> BaseException:
    """An exception whose class takes other arguments than its text does not survive pickling."""
    with contextlib.suppress(Exception):
        if str(pickle.loads(_dumps(error))) == str(error):
            return error
    notes = getattr(error, "__notes__", [])
    return RuntimeError("\n".join([f"{type(error).__name__}: {error}", *notes]))


def _dumps(item: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(item)  # type: ignore[no-any-return]
