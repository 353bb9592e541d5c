"""What the saved format needs from a file system, and the local one that gives it."""

from __future__ import annotations

import shutil
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from spark_ccl.errors import InputError


@dataclass(frozen=True)
class Contents:
    """Everything that a saved folder holds. The tables can be iterated more than once."""

    metadata: str
    tables: Iterable[pa.Table]

    def files(self) -> Iterator[tuple[str, bytes]]:
        """Each file's path within the folder, and its bytes."""
        for number, table in enumerate(self.tables):
            sink = pa.BufferOutputStream()
            pq.write_table(table, sink, use_dictionary=False)
            yield f"data/part-{number:05}.parquet", sink.getvalue().to_pybytes()
        # Last, so that a folder with metadata is a whole one.
        yield "metadata/part-00000", f"{self.metadata}\n".encode()


class Folder(Protocol):
    """A saved folder on some file system. ``str`` gives its path."""

    def read(self, part: str) -> Iterator[bytes]:
        """The bytes of each file in the subfolder ``part``; nothing if there is none."""


@dataclass(frozen=True)
class LocalFolder:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def read(self, part: str) -> Iterator[bytes]:
        for file in sorted((self.path / part).glob("*")):
            # Hadoop keeps its markers and checksums under such names.
            if file.is_file() and not file.name.startswith(("_", ".")):
                yield file.read_bytes()

    def write(self, contents: Contents) -> None:
        """Create the folder, whole or not at all. It must be new or empty."""
        if self.path.exists() and (not self.path.is_dir() or any(self.path.iterdir())):
            raise InputError(f"{self} already exists. Choose another folder, or remove this one.")
        staging = self.path.absolute().with_name(f".saving-{uuid.uuid4().hex[:12]}")
        try:
            for name, data in contents.files():
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                (staging / name).write_bytes(data)
            staging.replace(self.path)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def already_exists(folder: Folder) -> InputError:
    return InputError(
        f"{folder} already exists. Choose another path, or use write().overwrite().save(path)."
    )
