"""Rows that remember where they came from, so that a message can name one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Piece(NamedTuple):
    """A file, or the part of it that one Spark task reads."""

    file: str
    start: int = 0


class Batch(NamedTuple):
    piece: Piece
    data: pa.RecordBatch
    numbers: np.ndarray
    """Each row's number within the piece, from 1. Header and blank rows count, as in a sheet."""
    end: int
    """Rows of the piece that have been read so far."""

    @classmethod
    def after(cls, seen: int, piece: Piece, data: pa.RecordBatch) -> Batch:
        return cls(piece, data, np.arange(seen + 1, seen + 1 + len(data)), seen + len(data))
