"""A batch of validated points, dense or sparse, with their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spark_ccl.kernels import hashing
from spark_ccl.kernels.layout import (
    DENSE_TYPES,
    DenseRows,
    KernelRows,
    PackedRows,
    Rows,
    SparseRows,
)
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import EMPTY, NARROWEST_FIRST, peak_of, read_only, stacked


@dataclass(frozen=True, eq=False)
class Points:
    rows: Rows
    weights: np.ndarray
    """(n,) float64, or empty where every weight is 1."""
    dimensions: int
    peak: float
    """No coordinate is larger in magnitude."""

    def __len__(self) -> int:
        rows = self.rows
        return len(rows.starts) - 1 if isinstance(rows, SparseRows) else len(rows.values)

    def __getitem__(self, part: slice) -> Points:
        """A view of consecutive points."""
        start, stop, _ = part.indices(len(self))
        rows = self.rows._replace(factors=self.rows.factors[part])
        if isinstance(rows, SparseRows):
            rows = rows._replace(starts=rows.starts[start : stop + 1])
        else:
            rows = rows._replace(values=rows.values[part])
        return replace(self, rows=rows, weights=self.weights[part])

    @property
    def sparse(self) -> bool:
        return isinstance(self.rows, SparseRows)

    @property
    def row_values(self) -> float:
        """How many values a row holds, on average."""
        rows = self.rows
        if isinstance(rows, SparseRows):
            return float(rows.starts[-1] - rows.starts[0]) / max(len(self), 1)
        return self.dimensions

    @cached_property
    def packed(self) -> KernelRows:
        """The rows as kernels take them."""
        if isinstance(self.rows, SparseRows):
            return self.rows
        values, factors = self.rows
        code = DENSE_TYPES.index(values.dtype)
        return PackedRows(values.view(np.uint8), code, self.dimensions, factors)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values * self.weights if len(self.weights) else values

    def hashes(self) -> np.ndarray:
        hashes, d = np.empty(len(self), np.uint64), self.dimensions

        def fill(part: slice) -> None:
            if isinstance(rows := self[part].packed, SparseRows):
                hashing.hash_sparse(rows, hashes[part])
            elif len(self):
                hashing.hash_dense(rows, np.empty(d, np.uint64), np.empty((1, d)), hashes[part])

        threads.divided(fill, len(self), 5 + self.row_values * threads.PER_VALUE)
        return hashes

    def take(self, indices: ArrayLike) -> Points:
        """A copy of some points, without their weights."""
        rows, indices = self.rows, np.asarray(indices, np.int64)
        factors = read_only(rows.factors[indices] if len(rows.factors) else EMPTY)
        if isinstance(rows, SparseRows):
            starts, entries = entries_of(rows.starts, indices)
            picked = (starts, rows.columns[entries], rows.values[entries], factors)
            rows = SparseRows(*map(read_only, picked))
        else:
            rows = DenseRows(read_only(rows.values[indices]), factors)
        return replace(self, rows=rows, weights=read_only(EMPTY))

    def dense_rows(self, indices: ArrayLike | None = None) -> np.ndarray:
        """Some points, or all, as a new float64 matrix; unit rows under cosine."""
        part = self if indices is None else self.take(indices)
        matrix = part.in_layout(sparse=False).rows.values.astype(np.float64)
        if len(part.rows.factors):
            matrix *= part.rows.factors[:, None]
        return matrix

    def in_layout(self, sparse: bool) -> Points:
        """The same points, held sparse or dense."""
        rows = self.rows
        if sparse == self.sparse:
            return self
        if isinstance(rows, SparseRows):
            used = slice(rows.starts[0], rows.starts[-1])
            matrix = np.zeros((len(self), self.dimensions), rows.values.dtype)
            owners = np.repeat(np.arange(len(self)), np.diff(rows.starts))
            matrix[owners, rows.columns[used]] = rows.values[used]
            return replace(self, rows=DenseRows(read_only(matrix), rows.factors))
        owners, columns = np.nonzero(rows.values)
        starts = np.searchsorted(owners, np.arange(len(self) + 1))
        values = read_only(rows.values[owners, columns], np.float64)
        packed = SparseRows(
            read_only(starts, np.int64), read_only(columns, np.int32), values, rows[1]
        )
        return replace(self, rows=packed)

    def __reduce__(self) -> tuple[object, ...]:
        rows = self.rows
        if isinstance(rows, SparseRows):
            used = slice(rows.starts[0], rows.starts[-1])
            starts = rows.starts - rows.starts[0]
            rows = SparseRows(starts, rows.columns[used], rows.values[used], rows.factors)
        return assembled, (rows, self.weights, self.dimensions, self.peak)


def assembled(rows: Rows, weights: np.ndarray, dimensions: int, peak: float) -> Points:
    """Points from arrays that are known to be valid."""
    return Points(type(rows)(*map(read_only, rows)), read_only(weights), dimensions, peak)


def as_points(centers: np.ndarray) -> Points:
    """Centers as points, so that they can be searched for in turn."""
    return assembled(DenseRows(centers, EMPTY), EMPTY, centers.shape[1], peak_of(centers))


def entries_of(starts: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some sparse rows: their ``starts`` once copied, and the present places of
    their entries.
    """
    lengths = starts[indices + 1] - starts[indices]
    packed = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
    return packed, np.repeat(starts[indices] - packed[:-1], lengths) + np.arange(packed[-1])


def concatenated(parts: list[Points]) -> Points:
    """One batch from several; sparse if any is."""
    if len(parts) == 1:
        return parts[0]
    sparse = any(part.sparse for part in parts)
    every = [part.in_layout(sparse).rows for part in parts]
    factors = np.concatenate([rows.factors for rows in every])
    rows: Rows
    if sparse:
        pieces = [
            (np.diff(r.starts), r.columns[used], r.values[used])
            for r in every
            if isinstance(r, SparseRows)
            for used in [slice(r.starts[0], r.starts[-1])]
        ]
        lengths, columns, values = map(np.concatenate, zip(*pieces, strict=True))
        rows = SparseRows(np.concatenate([[0], np.cumsum(lengths)]), columns, values, factors)
    else:
        # NumPy alone would join int8 and uint8 as int16, which kernels do not read.
        common = np.result_type(*{each.values.dtype for each in every})
        dtype = next(each for each in NARROWEST_FIRST if np.can_cast(common, each))
        rows = DenseRows(stacked([each.values for each in every], dtype), factors)
    weights = np.concatenate([part.weights for part in parts])
    return assembled(rows, weights, parts[0].dimensions, max(part.peak for part in parts))


def all_indices(points: Points) -> np.ndarray:
    return np.arange(len(points), dtype=np.int32)
