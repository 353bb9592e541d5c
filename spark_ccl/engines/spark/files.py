"""Where an executor keeps a fit's files."""

from __future__ import annotations

import os
import shutil
import socket
import tempfile
from dataclasses import dataclass
from pathlib import Path

from spark_ccl.engines.files import Lost, Partition, PartitionWriter

__all__ = ["Executor", "Lost", "Partition", "PartitionWriter", "write_once"]


@dataclass(frozen=True)
class Executor:
    """An executor, known by its machine and the local folders that Spark gave it."""

    host: str
    folders: tuple[str, ...]

    @classmethod
    def here(cls) -> Executor:
        folders = os.environ.get("SPARK_LOCAL_DIRS") or tempfile.gettempdir()
        return cls(socket.gethostname(), tuple(folders.split(",")))

    def roots(self, name: str) -> list[Path]:
        """The folders of an ingest, or of all a fit's ingests, whose names begin with the fit's."""
        return [root for place in self.folders for root in Path(place).glob(f"spark_ccl-{name}*")]

    def delete(self, name: str) -> None:
        for root in self.roots(name):
            shutil.rmtree(root, ignore_errors=True)

    def new_folder(self, name: str, index: int) -> Path:
        """An empty private folder, in the place of any that was made for this partition before."""
        root = Path(self.folders[index % len(self.folders)], f"spark_ccl-{name}")
        root.mkdir(mode=0o700, exist_ok=True)
        for old in root.glob(f"{index}-*"):
            shutil.rmtree(old, ignore_errors=True)
        return Path(tempfile.mkdtemp(prefix=f"{index}-", dir=root))


def write_once(path: Path, data: bytes) -> None:
    """A private file that is whole or absent, whichever of several tasks writes it."""
    if not path.exists():
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(data)
        os.replace(file.name, path)
