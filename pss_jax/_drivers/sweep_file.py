"""A sweep's checkpoint: a header, and then a block for each finished chunk.

Blocks are only ever appended, so all the writing takes as long as one copy of the results. Each
has a checksum, and the sweep goes on from the first that a kill or a full disk has spoilt.
"""

import json
import os
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.files import replacing

VERSION = 1
Columns = dict[str, np.ndarray]  # the leaves of a `Result` by their paths, with a row for each run
_TITLE = b"pss-jax sweep checkpoint\n"
_BLOCK = struct.Struct("<QQI")  # the first run, the number of runs, and the checksum


class Occupied(FileExistsError, ValueError):
    """A checkpoint's path holds something other than this sweep."""


class SweepFile:
    """`header` is None until there is a file. Its `columns` give the type of a row."""

    def __init__(self, path: str | os.PathLike[str]):
        self.path = Path(path).resolve()  # the objective may change the directory
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self.path.parent} does not exist")
        self.header: Any = None
        self.done = 0  # runs
        self._end = 0  # of their blocks
        if self._is_taken():
            self._open()

    def begin(self, header: dict[str, Any]) -> None:
        if self._is_taken():
            raise self.refusal("was written by another program since this sweep began")
        text = json.dumps({"version": VERSION} | header).encode()
        with replacing(self.path) as file:
            file.write(_TITLE + b"%08x %s\n" % (zlib.crc32(text), text))
        self._open()

    def read(self) -> Iterator[Columns]:
        """Give the chunks that are whole."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            file.seek(self._end)
            while len(head := file.read(_BLOCK.size)) == _BLOCK.size:
                length = _BLOCK.unpack(head)[1] * self._row.itemsize
                if length > size - file.tell():
                    return
                rows = np.frombuffer(file.read(length), self._row)
                if head != self._head(rows):
                    return
                self.done, self._end = self.done + len(rows), file.tell()
                yield {name: rows[name] for name in self.header["columns"]}

    def appending(self, chunks: Iterable[Columns]) -> Iterator[Columns]:
        """Pass on the chunks that follow those read, once each is stored."""
        has_failed = False
        for chunk in chunks:
            try:
                if not has_failed:
                    self._append(chunk)
            except OSError as error:
                has_failed = True
                message = f"{self.path} keeps only the first {self.done:,} runs: {error}"
                warnings.warn(f"{message}. The sweep goes on.", RuntimeWarning, stacklevel=2)
            yield {name: chunk[name] for name in self.header["columns"]}

    def refusal(self, reason: str) -> Occupied:
        return Occupied(f"{self.path} {reason}; delete it, or choose another checkpoint")

    def _is_taken(self) -> bool:
        """An empty file, as `tempfile` makes, has nothing to lose."""
        return self.path.exists() and not (self.path.is_file() and not self.path.stat().st_size)

    def _open(self) -> None:
        if not self.path.is_file():
            raise Occupied(f"a sweep's checkpoint is a file, and {self.path} is not")
        with self.path.open("rb") as file:
            if file.read(len(_TITLE)) != _TITLE:
                raise Occupied(f"{self.path} is not a sweep's checkpoint; choose another path")
            line, self._end = file.readline(), file.tell()
        self._start = _TITLE + line
        checksum, _, text = line.removesuffix(b"\n").partition(b" ")
        if checksum != b"%08x" % zlib.crc32(text) or not line.endswith(b"\n"):
            raise self.refusal("is damaged")
        self.header = json.loads(text)
        if (version := self.header["version"]) > VERSION:
            raise Occupied(f"{self.path} has format version {version}; upgrade pss-jax to read it")
        columns = self.header["columns"].items()
        self._row: np.dtype = np.dtype(
            [(name, dtype, tuple(shape)) for name, (dtype, shape) in columns]
        )

    def _append(self, chunk: Columns) -> None:
        rows = np.empty(len(chunk[".fun"]), self._row)
        for name in self.header["columns"]:
            rows[name] = chunk[name]
        with self.path.open("r+b") as file:
            if file.read(len(self._start)) != self._start:
                raise FileExistsError("another file has taken its place")
            file.seek(self._end)
            file.write(self._head(rows) + rows.tobytes())
            end = file.truncate()
        self.done, self._end = self.done + len(rows), end

    def _head(self, rows: np.ndarray) -> bytes:
        return _BLOCK.pack(self.done, len(rows), zlib.crc32(rows.tobytes()))
