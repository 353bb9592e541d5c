"""A file that is replaced again and again, and that a crash at any moment leaves whole."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from spark_ccl.storage.location import Location
from spark_ccl.storage.mounts import CANNOT_RENAME


class AtomicFile(Protocol):
    """A file that is replaced whole or not at all. ``str`` gives its path, and a failure is an
    ``OSError``.
    """

    def prepare(self) -> None:
        """Create its folder, and fail now if nothing can be written there."""

    def read(self) -> bytes | None:
        """The data of the last write that finished, or None if none did."""

    def write(self, data: bytes) -> None: ...


@dataclass(frozen=True)
class LocalFile:
    """An atomic file on this machine. It writes from start to end and never seeks, as mounted
    object stores require.

    The data goes to ``.partial``, which is then renamed. Where the mount cannot rename, it is
    copied, and for that time a ``.copying`` file says that ``.partial`` is the one to read.
    """

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def prepare(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._staged(b"").unlink()

    def read(self) -> bytes | None:
        whole = self._partial if self._copying.exists() else self.path
        return whole.read_bytes() if whole.exists() else None

    def write(self, data: bytes) -> None:
        staged = self._staged(data)
        try:
            staged.replace(self.path)
        except OSError as error:
            if error.errno not in CANNOT_RENAME:
                raise
            _write_anew(self._copying, b"")
            self._finish_copying()

    @property
    def _partial(self) -> Path:
        return self.path.with_suffix(".partial")

    @property
    def _copying(self) -> Path:
        return self.path.with_suffix(".copying")

    def _staged(self, data: bytes) -> Path:
        if self._copying.exists():
            self._finish_copying()
        _write_anew(self._partial, data)
        return self._partial

    def _finish_copying(self) -> None:
        _write_anew(self.path, self._partial.read_bytes())
        self._copying.unlink()
        self._partial.unlink()


def _write_anew(path: Path, data: bytes) -> None:
    path.unlink(missing_ok=True)  # Some mounts refuse to write over a file.
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


class RenamedFile:
    """An atomic file for file systems where a rename cannot replace a file.

    A write first renames the old file to ``.previous``. That is read if the new one is not yet in
    place.
    """

    def __init__(self, location: Location) -> None:
        self._file = location
        self._partial = location.parent / f"{location.name}.partial"
        self._previous = location.parent / f"{location.name}.previous"

    def __str__(self) -> str:
        return str(self._file)

    def prepare(self) -> None:
        self._partial.write(b"")
        self._partial.remove()

    def read(self) -> bytes | None:
        return next((each.read() for each in (self._file, self._previous) if each.exists()), None)

    def write(self, data: bytes) -> None:
        self._partial.write(data)
        if self._file.exists():
            self._previous.remove()
            self._file.rename(self._previous)
        self._partial.rename(self._file)
        self._previous.remove()
