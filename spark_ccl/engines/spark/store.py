"""Points on an executor's local disk, as raw arrays that tasks map into memory.

A deposit is what one task ingested. It is served as one shard, or as several runs of its rows.
"""

from __future__ import annotations

import errno
import fcntl
import mmap
import os
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from spark_ccl.kernels.layout import DenseRows, Rows, SparseRows
from spark_ccl.shard.census import Census, fingerprint_of
from spark_ccl.shard.points import Points, assembled, frozen
from spark_ccl.shard.shard import Shard

_COPIED_VALUES = 1 << 22
_POPULATED_BYTES = 1 << 30
_MADV_POPULATE_WRITE = 23


class Lost(Exception):
    """A deposit's files are gone or cut short."""


@dataclass(frozen=True)
class Home:
    """An executor, known by its machine and the local folders that Spark gave it."""

    host: str
    folders: tuple[str, ...]

    @classmethod
    def here(cls) -> Home:
        folders = os.environ.get("SPARK_LOCAL_DIRS") or tempfile.gettempdir()
        return cls(socket.gethostname(), tuple(folders.split(",")))

    def roots(self, name: str) -> list[Path]:
        """The folders of an ingest, or of all a fit's ingests, whose names begin with the fit's."""
        return [root for place in self.folders for root in Path(place).glob(f"spark_ccl-{name}*")]

    def sweep(self, name: str) -> None:
        for root in self.roots(name):
            shutil.rmtree(root, ignore_errors=True)

    def new_folder(self, name: str, index: int) -> Path:
        """An empty private folder, in the place of any that was made for this partition before."""
        root = Path(self.folders[index % len(self.folders)], f"spark_ccl-{name}")
        root.mkdir(mode=0o700, exist_ok=True)
        for old in root.glob(f"{index}-*"):
            shutil.rmtree(old, ignore_errors=True)
        return Path(tempfile.mkdtemp(prefix=f"{index}-", dir=root))


@dataclass(frozen=True)
class Deposit:
    folder: Path
    census: Census = field(default_factory=Census)
    fingerprint: int = 0
    arrays: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The dtype and length of each file."""

    def appended(self, points: Points) -> Deposit:
        """Values stay float32 for as long as that loses nothing, and dense until a batch is not."""
        points = _narrowest(points.in_layout(points.sparse or self.census.sparse))
        held, dtype = self, points.rows.values.dtype
        if self.census.rows:
            dtype = np.promote_types(dtype, self.arrays["values"][0])
            if (points.sparse, dtype.str) != (self.census.sparse, self.arrays["values"][0]):
                held = self._rewritten(points.sparse, dtype)
        return held._extended(points, dtype)

    def points(self) -> Points:
        rows: Rows
        read, census = self._read, self.census
        if census.sparse:
            rows = SparseRows(*map(read, SparseRows._fields))
        else:
            rows = DenseRows(read("values").reshape(census.rows, -1), read("factors"))
        return assembled(rows, read("weights"), census.dimensions, census.peak)

    @contextmanager
    def shard(self, part: int, parts: int) -> Iterator[Shard]:
        """One of ``parts`` runs of the rows, with its state, held against other tasks."""
        rows = slice(self.census.rows * part // parts, self.census.rows * (part + 1) // parts)
        name = f"state-{part}-of-{parts}"
        try:
            with open(self.folder / f"{name}.lock", "ab", opener=_private) as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                hashes = frozen(self._read("hashes")[rows])
                yield Shard(self.points()[rows], partial(_mapped_state, self.folder / name), hashes)
        except (FileNotFoundError, NotADirectoryError) as error:
            raise Lost from error

    def _extended(self, points: Points, dtype: np.dtype) -> Deposit:
        shard, rows = Shard(points), points.rows
        new = {**rows._asdict(), "weights": points.weights, "hashes": shard.hashes}
        if isinstance(rows, SparseRows):
            used = slice(rows.starts[0], rows.starts[-1])
            starts = rows.starts - used.start + self.arrays.get("values", ("", 0))[1]
            new.update(values=rows.values[used], columns=rows.columns[used])
            new.update(starts=starts[1:] if self.census.rows else starts)
        new["values"] = new["values"].astype(dtype, copy=False)
        arrays = {}
        for name, array in new.items():
            with open(self.folder / name, "ab", opener=_private) as file:
                file.write(array.reshape(-1).data)
            arrays[name] = array.dtype.str, self.arrays.get(name, ("", 0))[1] + array.size
        census = Census.total([self.census, Census.of(points)])
        return Deposit(self.folder, census, self.fingerprint + fingerprint_of(shard), arrays)

    def _rewritten(self, sparse: bool, dtype: np.dtype) -> Deposit:
        old, new = self.points(), Deposit(self.folder)
        for name in self.arrays:
            (self.folder / name).unlink()  # The mapping outlives the name.
        step = max(_COPIED_VALUES // old.dimensions, 1)
        for start in range(0, len(old), step):
            new = new._extended(old[start : start + step].in_layout(sparse), dtype)
        return new

    def _read(self, name: str) -> np.ndarray:
        dtype, length = self.arrays[name]
        with open(self.folder / name, "rb") as file:
            if os.fstat(file.fileno()).st_size != length * np.dtype(dtype).itemsize:
                raise Lost
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if length else b""
        return np.frombuffer(mapped, dtype)


def _narrowest(points: Points) -> Points:
    values = points.rows.values
    if points.sparse or values.dtype == np.float32:
        return points
    with np.errstate(over="ignore"):
        if not np.array_equal(values[:8].astype(np.float32), values[:8]):
            return points
        narrow = values.astype(np.float32)
    if not np.array_equal(narrow, values):
        return points
    return replace(points, rows=points.rows._replace(values=frozen(narrow)))


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _mapped_state(path: Path, size: int) -> np.ndarray:
    with suppress(FileNotFoundError):
        if path.stat().st_size != size:
            path.unlink()
    with open(path, "a+b", opener=_private) as file:
        if os.fstat(file.fileno()).st_size != size:
            _reserve(file.fileno(), size)
        mapped = mmap.mmap(file.fileno(), size)
    if sys.platform == "linux" and size <= _POPULATED_BYTES:
        # A round writes to every page, and one call readies them far sooner than a fault for each.
        with suppress(OSError):
            mapped.madvise(_MADV_POPULATE_WRITE)
    return np.frombuffer(mapped, np.uint8)


def _reserve(descriptor: int, size: int) -> None:
    """A full disk then raises here, where a write to a mapped hole would kill the worker."""
    try:
        os.posix_fallocate(descriptor, 0, size)
    except (AttributeError, OSError) as error:
        if getattr(error, "errno", errno.EINVAL) not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
        os.ftruncate(descriptor, size)
