"""A path on some file system, and the local kind."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from spark_ccl.saved.folders import Folder, LocalFolder


class Location(Protocol):
    """``str`` gives the full path."""

    @property
    def name(self) -> str: ...

    @property
    def parent(self) -> Location: ...

    def __truediv__(self, name: str) -> Location: ...

    def exists(self) -> bool: ...

    def is_folder(self) -> bool: ...

    def names(self) -> list[str]: ...

    def make_folder(self) -> None: ...

    def write(self, data: bytes) -> None: ...

    def rename(self, target: Any) -> None: ...

    def remove(self) -> None:
        """Remove it with all that it holds, if it is there."""

    def saved(self) -> Folder: ...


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

    def write(self, data: bytes) -> None:
        self.parent.make_folder()
        self.path.write_bytes(data)

    def rename(self, target: LocalLocation) -> None:
        self.path.rename(target.path)

    def remove(self) -> None:
        if self.path.is_dir():
            shutil.rmtree(self.path)
        elif self.path.exists():
            self.path.unlink()

    def saved(self) -> Folder:
        return LocalFolder(self.path)
