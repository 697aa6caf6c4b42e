"""Read the cost of one generation from the text of a compiled program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_CALLERS = {"while", "conditional", "call"}
_ONE_LAUNCH = {"CommandBuffer", "DynamicSliceFusion"}  # whatever thunks they hold
_NO_LAUNCH = {"While", "Conditional", "Sequential", "AsyncStart", "AsyncDone"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(?P<name>\S+) = (?P<shape>.+?) (?P<kind>[a-z][\w-]*)\(")
_CALLED = re.compile(
    r"(?:body|to_apply|(?:true|false)_computation)=(%[\w.-]+)|computations=\{(.*?)}"
)


class Cost(NamedTuple):
    kernels: int = 0  # each counted once
    launches: int = 0  # the same, with inner loops at their known lengths
    waits: float = 0  # for the host to read a condition
    written: int = 0  # bytes
    cycles: int = 0  # by the compiler's own estimate


class Program:
    def __init__(self, text: str):
        self._bodies: dict[str, list[str]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
                body = self._bodies["entry" if head[1] else head[2]] = []
            elif self._bodies and _INSTRUCTION.match(line):
                body.append(line)

    def generation(self) -> Cost:
        loop, waits = self._main_loop()
        cost = self._one_pass(loop)
        return cost._replace(waits=cost.waits + waits)

    def host_launches(self, thunks: str) -> int:
        """Count the graphs, lone kernels and copies that the host launches in a generation.

        `thunks` is XLA's dump of what the host does, whose loops come in the program's order.
        """
        main, loops, launches = self._main_loop()[0], self._loops("entry", nested=True), 0
        # For each thunk that encloses this one: its indent, and how often the host goes through it.
        around: list[tuple[int, int | None]] = [(-1, 0)]  # None is inside a graph
        bodies = re.sub(r"condition:.*?body:", "", thunks, flags=re.S)
        for indent, kind in re.findall(r"^( *)\d+: k(\w+)", bodies, re.M):
            around = [outer for outer in around if outer[0] < len(indent)]
            times, loop = around[-1][1], next(loops) if kind == "While" else None
            if times is not None and loop is not None:
                times = 1 if loop is main else times * (_trips(loop) or 1)
            if times is not None and kind not in _NO_LAUNCH:
                launches += times
            around.append((len(indent), None if kind in _ONE_LAUNCH else times))
        if next(loops, None):
            raise ValueError("XLA's thunks lack some of the program's loops")
        return launches

    def _main_loop(self) -> tuple[str, float]:
        """Find the innermost loop with most of the largest one's kernels, and its waits a pass."""
        loop = max(self._loops("entry"), key=self._one_pass)
        waits = float(_trips(loop) is None)
        while inner := [
            line
            for line in self._loops(next(_called(loop)))
            if 2 * self._one_pass(line).kernels > self._one_pass(loop).kernels
        ]:
            loop = inner[0]
            waits = waits / trips if (trips := _trips(loop)) else 1
        return loop, waits

    def _loops(self, name: str, nested: bool = False) -> Iterator[str]:
        for line in self._bodies[name]:
            if _kind(line) == "while":
                yield line
            if _kind(line) in _CALLERS and (nested or _kind(line) != "while"):
                for called in _called(line):
                    yield from self._loops(called, nested)

    def _one_pass(self, caller: str) -> Cost:
        costs = [self._cost(line) for name in _called(caller) for line in self._bodies[name]]
        return Cost(*map(sum, zip(*costs, strict=True)))

    def _cost(self, line: str) -> Cost:
        if (kind := _kind(line)) in _NO_KERNEL:
            return Cost()
        if kind in _CALLERS:
            inner, trips = self._one_pass(line), 1 if kind == "call" else _trips(line)
            launches, waits = inner.launches * (trips or 1), inner.waits + (trips is None)
            return inner._replace(launches=launches, waits=waits)
        cycles = re.search(r'"estimated_cycles":"(\d+)"', line)
        return Cost(1, 1, 0, _bytes_written(line), int(cycles[1]) if cycles else 0)


def _kind(line: str) -> str:
    return _INSTRUCTION.match(line)["kind"]  # type: ignore[index]


def _called(line: str) -> Iterator[str]:
    return (name for match in _CALLED.findall(line) for name in "".join(match).split(", "))


def _trips(line: str) -> int | None:
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return int(known[1]) if known else None


def _bytes_written(line: str) -> int:
    name, shape, _ = _INSTRUCTION.match(line).groups()  # type: ignore[union-attr]
    if re.search("dynamic.update", name):  # which writes a slice in place
        return 0
    arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sides.split(","))))
        for bits, sides in arrays
    )
