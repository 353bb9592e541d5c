"""The bytes of a file, or of a part of one."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from zipfile import BadZipFile

import pyarrow as pa

from spark_ccl.errors import InputError

HEAD_BYTES = 2**20
"""A format or a dialect is worked out from this much of a file."""

_BLOCK_BYTES = 16 << 20


def _zstd(raw: Any) -> Any:
    return io.BufferedReader(pa.CompressedInputStream(raw, "zstd"))


_UNPACKERS: dict[str, Callable[[Any], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _zstd,
    ".zstd": _zstd,
}


class Part(NamedTuple):
    """A file, or the stretch of its bytes that one Spark task reads."""

    file: str
    start: int = 0


def counting_order(path: str) -> tuple[list[Any], str]:
    """So that part_2 comes before part_10."""
    runs = re.split("([0-9]+)", path)
    return [int(run) if at % 2 else run for at, run in enumerate(runs)], path


def is_compressed(file: str) -> bool:
    return PurePosixPath(file.lower()).suffix in _UNPACKERS


def extension(file: str) -> str:
    """In lower case, with no dot, and not counting that of a compression."""
    path = PurePosixPath(file.lower())
    return (PurePosixPath(path.stem) if is_compressed(file) else path).suffix[1:]


class Content:
    """A part's bytes, decompressed. Subclasses say where they come from."""

    is_cut = False
    """Whether other parts have some of the file's rows."""

    def __init__(self, part: Part) -> None:
        self.part, self.file = part, part.file

    def _raw(self) -> Any:
        raise NotImplementedError

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        unpack = _UNPACKERS.get(PurePosixPath(self.file.lower()).suffix)
        with self._raw() as raw:
            yield unpack(raw) if unpack else raw

    def head(self) -> bytes:
        with damage_explained(self.file, "a compressed file"), self._stream() as stream:
            return stream.read(HEAD_BYTES)

    def buffer(self) -> pa.Buffer:
        """The whole file."""
        with self._stream() as stream:
            return pa.py_buffer(stream.read())

    def lines(self) -> Iterator[bytes]:
        """The lines that start in this part, in blocks that stop at the end of one."""
        with self._stream() as stream:
            while block := stream.read(_BLOCK_BYTES):
                yield block if block.endswith(b"\n") else block + stream.readline()

    def row(self, number: int) -> str:
        """How to start a sentence about one of this part's lines, counted from 1."""
        after = f" after byte {self.part.start:,}" if self.part.start else ""
        return f"Row {number:,}{after} of {self.file}"

    def share(self, count: int) -> range:
        """Which of the file's ``count`` rows, or groups of rows, belong to this part."""
        return range(count)


class OnDisk(Content):
    """``stop`` is the byte at which the next part starts, if the file is cut into parts."""

    def __init__(self, part: Part, stop: int | None = None) -> None:
        super().__init__(part)
        self._stop, self.is_cut = stop, stop is not None

    def _raw(self) -> Any:
        return open(self.file, "rb")

    def buffer(self) -> pa.Buffer:
        if is_compressed(self.file):
            return super().buffer()
        with pa.memory_map(self.file) as mapped:
            return mapped.read_buffer()

    def lines(self) -> Iterator[bytes]:
        if self._stop is None:
            yield from super().lines()
            return
        with self._raw() as stream:
            if self.part.start:
                stream.seek(self.part.start - 1)
                stream.readline()
            while block := stream.read(min(_BLOCK_BYTES, max(0, self._stop - stream.tell()))):
                yield block if block.endswith(b"\n") else block + stream.readline()

    def share(self, count: int) -> range:
        if self._stop is None:
            return range(count)
        size = os.path.getsize(self.file)
        return range(-(-count * self.part.start // size), -(-count * self._stop // size))


class InMemory(Content):
    def __init__(self, part: Part, data: Any) -> None:
        super().__init__(part)
        self._data = data

    def _raw(self) -> Any:
        return io.BytesIO(self._data)

    def buffer(self) -> pa.Buffer:
        return super().buffer() if is_compressed(self.file) else pa.py_buffer(self._data)


@contextmanager
def damage_explained(file: str, format: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        BadZipFile,
        lzma.LZMAError,
        zlib.error,
        pa.ArrowException,
    ) as error:
        cause = str(error).partition("\n")[0].rstrip(". ")[:300]
        raise InputError(
            f"{file} cannot be read as {format}: {cause}. Check the file, or set --format."
        ) from None


def no_such_input(source: str) -> InputError:
    return InputError(f"There is no file at {source}. Check the path.")


def no_rows(source: str) -> InputError:
    return InputError(f"The input is empty: {source} has no rows of data.")
