"""How a task turns the Arrow batches that Spark hands it into the rows of the table."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.job.reading.batch import Batch, Piece
from spark_ccl.job.reading.cells import read_cells
from spark_ccl.job.reading.dialect import Dialect
from spark_ccl.job.reading.formats import damage_explained, unpacked
from spark_ccl.job.reading.npy import read_npy

Decoder = Callable[[Iterator[pa.RecordBatch]], Iterator[Batch]]
"""Its batches end with two columns: each row's file, and the byte at which its piece starts."""


def shown(uri: str) -> str:
    """A file's URI as the user would write it."""
    path = unquote(uri)
    return "/" + path.removeprefix("file:").lstrip("/") if path.startswith("file:") else path


@dataclass(frozen=True)
class TypedRows:
    names: list[str]

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Batch]:
        for piece, parts in _by_piece(batches):
            seen = 0
            for part in parts:
                yield Batch.after(seen, piece, pa.record_batch(part.columns[:-2], self.names))
                seen += len(part)


@dataclass(frozen=True)
class DelimitedLines:
    dialect: Dialect

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Batch]:
        for piece, parts in _by_piece(batches):
            blocks = (b"\n".join([*part.column(0).to_pylist(), b""]) for part in parts)
            yield from read_cells(blocks, self.dialect, piece)


@dataclass(frozen=True)
class WholeFiles:
    dialect: Dialect | None
    """None for NumPy files."""

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> Iterator[Batch]:
        for piece, parts in _by_piece(batches):
            with damage_explained(piece.file, "text" if self.dialect else "npy"):
                stream = unpacked(io.BytesIO(next(parts).column(0)[0].as_py()), piece.file)
                if self.dialect:
                    yield from read_cells([stream.read()], self.dialect, piece)
                else:
                    yield from read_npy(stream, piece.file)


def _by_piece(
    batches: Iterator[pa.RecordBatch],
) -> Iterator[tuple[Piece, Iterator[pa.RecordBatch]]]:
    runs = (run for batch in batches if len(batch) for run in _runs(batch))
    for piece, group in groupby(runs, key=lambda run: run[0]):
        yield piece, (part for _, part in group)


def _runs(batch: pa.RecordBatch) -> Iterator[tuple[Piece, pa.RecordBatch]]:
    files, starts = batch.columns[-2:]
    changed = pc.or_(pc.not_equal(files[1:], files[:-1]), pc.not_equal(starts[1:], starts[:-1]))
    cuts = np.flatnonzero(changed.to_numpy(zero_copy_only=False)) + 1
    for start, stop in pairwise([0, *cuts.tolist(), len(batch)]):
        yield Piece(shown(files[start].as_py()), starts[start].as_py()), batch[start:stop]
