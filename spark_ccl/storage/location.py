"""``Location``, a path on any file system, and ``LocalLocation``, a path on this machine."""

from __future__ import annotations

import hashlib
import os
import re
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar
from urllib.parse import unquote

from spark_ccl.storage import mounts

_LINGER_SECONDS = 120
_SameKind = TypeVar("_SameKind", bound="Location")


class CorruptFile(OSError):
    """The file system found that a file does not match its checksum."""


class Location(Protocol):
    """A file or folder. ``str`` gives its full path, and a failure is an ``OSError``."""

    @property
    def name(self) -> str: ...

    @property
    def parent(self) -> Location: ...

    def __truediv__(self, name: str) -> Location: ...

    def exists(self) -> bool: ...

    def is_folder(self) -> bool: ...

    def names(self) -> list[str]: ...

    def make_folder(self) -> None: ...

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> None:
        """Write the file, and create the folders above it."""

    def rename(self: _SameKind, target: _SameKind) -> None:
        """Move it to ``target``, which must be on the same file system and must not exist."""

    def remove(self) -> None:
        """Remove it with all that it holds, if it is there."""


@dataclass(frozen=True)
class LocalLocation:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def parent(self) -> LocalLocation:
        return LocalLocation(self.path.parent)

    def __truediv__(self, name: str) -> LocalLocation:
        return LocalLocation(self.path / name)

    def exists(self) -> bool:
        return self.path.exists()

    def is_folder(self) -> bool:
        return self.path.is_dir()

    def names(self) -> list[str]:
        return sorted(entry.name for entry in self.path.iterdir())

    def make_folder(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def read(self) -> bytes:
        return self.path.read_bytes()

    def write(self, data: bytes) -> None:
        self.parent.make_folder()
        self.path.write_bytes(data)

    def rename(self, target: LocalLocation) -> None:
        mounts.move(self.path, target.path)

    def remove(self) -> None:
        mounts.remove(self.path)


def is_uri(text: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+:/", text) is not None


def local_path(text: str) -> str | None:
    """The local path that a path or a ``file:`` URI means. None for another file system's URI."""
    if text.startswith("file:"):
        path = re.sub("^file:(//)?", "", text)
        if os.name == "nt":
            path = re.sub("^/(?=[A-Za-z]:)", "", path)
        return path if os.path.exists(path) else unquote(path)
    return None if is_uri(text) else text


def beside(location: Location, role: str) -> Location:
    """A new hidden name in the same folder, from which a rename can put things in place."""
    name = location.name
    if len(name) > 100:  # The digest keeps apart long names that start alike.
        name = name[:90] + hashlib.sha256(os.fsencode(name)).hexdigest()[:10]
    return location.parent / f".{name}.{role}-{uuid.uuid4().hex[:12]}"


def swap_in(new: Location, target: Location) -> None:
    """Rename ``new`` to ``target``. What was there is removed only once that has worked."""
    if not target.exists():
        return new.rename(target)
    old = beside(target, "replaced")
    moved = False
    try:
        target.rename(old)
        moved = True
        _wait_until_gone(target)
        new.rename(target)
    except BaseException as error:
        # An object store renames a folder file by file, so either rename can stop half-way.
        with suppress(OSError):
            if moved:
                _take_back(target, new)
                _wait_until_gone(target)
            if not target.exists():
                old.rename(target)
        if isinstance(error, OSError) and old.exists():
            raise OSError(f"{error} Files that were in {target} are now in {old}.") from None
        raise
    old.remove()


def _take_back(target: Location, new: Location) -> None:
    """Undo a rename of ``new`` to ``target`` that stopped half-way.

    Files that reached ``target`` are moved back, since they may by now exist nowhere else.
    """
    if not target.exists():
        return
    if not new.exists():
        return target.rename(new)
    for name in target.names() if target.is_folder() else []:
        _take_back(target / name, new / name)
    target.remove()


def _wait_until_gone(location: Location) -> None:
    """Wait until a folder that was moved away no longer exists.

    Some object stores, such as SeaweedFS, list an emptied folder for a few seconds more.
    """
    deadline = time.monotonic() + _LINGER_SECONDS
    while location.exists() and time.monotonic() < deadline:
        time.sleep(0.25)
