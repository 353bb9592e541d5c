"""Leaving out the columns of wide sparse rows that hold only zeros, such as most hashed ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_ccl.kernels.layout import SparseRows
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import read_only
from spark_ccl.shard.data.points import Points


def columns_of(centers: np.ndarray) -> np.ndarray:
    """The columns in which some center is not zero, and always the first."""
    bits = centers.view(f"u{centers.itemsize}")  # Or-ing bits is quicker than comparing floats.
    used = np.empty(centers.shape[1], bool)

    def mark(part: slice) -> None:
        for start in range(part.start, part.stop, 1 << 15):
            block = slice(start, min(start + (1 << 15), part.stop))
            used[block] = np.bitwise_or.reduce(bits[:, block], axis=0)

    threads.divided(mark, len(used), len(centers) * threads.PER_VALUE)
    used[0] = True
    return np.flatnonzero(used)


def narrowed(points: Points, columns: np.ndarray) -> Points:
    """The points in these columns alone. A sparse entry elsewhere gets the number len(columns)."""
    rows = points.rows
    if isinstance(rows, SparseRows):
        held = slice(rows.starts[0], rows.starts[-1])
        # Counted from the end, so that the table's untouched zeros stand for the other columns.
        places = np.zeros(points.dimensions, np.int32)
        places[columns] = np.arange(-len(columns), 0)
        entries = places[rows.columns[held]] + np.int32(len(columns)), rows.values[held]
        rows = SparseRows(*map(read_only, (rows.starts - held.start, *entries, rows.factors)))
    else:
        rows = rows._replace(values=read_only(rows.values.take(columns, axis=1)))
    return replace(points, rows=rows, dimensions=len(columns))


def widened(centers: np.ndarray, columns: np.ndarray, dimensions: int) -> np.ndarray:
    whole = np.zeros((len(centers), dimensions))
    for row, values in zip(whole, centers, strict=True):
        row[columns] = values
    return whole
