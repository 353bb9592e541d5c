"""A shard: some points, and the state that operations keep about them from round to round.

Kernels see NumPy arrays. The same memory is the columns of Arrow record batches, in which a matrix
is a column of fixed-size lists. The Spark engine stores those batches as files.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from spark_ccl.kernels.layout import DenseRows, Rows, SparseRows
from spark_ccl.shard.arrays import EMPTY, aligned, read_only
from spark_ccl.shard.data.points import Points, assembled

Layout = Mapping[str, tuple[tuple[int, ...], DTypeLike]]
"""The shape and dtype of each array of a state."""
Arrays = dict[str, np.ndarray]

_DTYPES = {
    pa.from_numpy_dtype(np.dtype(code)): code
    for code in ("i1", "u1", "i4", "i8", "u8", "f2", "f4", "f8")
}


class State:
    """Named arrays, stamped with the operation that last finished writing them.

    The stamp is cleared before a write and set after it. So whatever a dead task left half
    written has no stamp, and is made again.
    """

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    @property
    def stamp(self) -> int | None:
        return int(self.arrays["stamp"][0]) or None

    def begin(self) -> None:
        self.arrays["stamp"][0] = 0

    def commit(self, stamp: int) -> None:
        self.arrays["stamp"][0] = stamp


def zeros(layout: Layout) -> Arrays:
    """The arrays of a layout, filled with zeros. They take no memory until they are written."""
    return {name: aligned(shape, dtype) for name, (shape, dtype) in layout.items()}


class Shard:
    """Some points, and one state at a time.

    ``allocate`` gives the arrays of a layout: zeros, or a file's contents as the last pass left
    them.
    """

    def __init__(
        self,
        points: Points,
        allocate: Callable[[Layout], Arrays] = zeros,
        hashes: np.ndarray | None = None,
        transient: bool = False,
    ) -> None:
        self.points = points
        self.transient = transient
        """Whether the shard is dropped after one operation, so that lists are not worth making."""
        self._allocate = allocate
        self._hashes = hashes
        self._state: tuple[Layout, State] | None = None

    @property
    def hashes(self) -> np.ndarray:
        if self._hashes is None:
            self._hashes = read_only(self.points.hashes())
        return self._hashes

    def state(self, layout: Layout) -> State:
        """The present state if it has this layout, or else a new one in its place."""
        if self._state is None or self._state[0] != layout:
            self._state = None
            self._state = layout, State(self._allocate({**layout, "stamp": ((1,), np.int64)}))
        return self._state[1]

    def seen_as(self, points: Points) -> Shard:
        """The same rows in another form, with this shard's hashes and state."""
        return _View(self, points)

    def batch(self) -> pa.RecordBatch:
        """A row for each point, with that point's entries of the state. Nothing is copied."""
        points, rows = self.points, self.points.rows
        arrays = {"weight": points.weights, "factor": rows.factors, "hash": self.hashes}
        arrays.update(self._state[1].arrays if self._state else {})
        columns = {"point": _point_column(rows)}
        columns.update(split_columns(arrays, len(points))[0])
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


class _View(Shard):
    def __init__(self, shard: Shard, points: Points) -> None:
        super().__init__(points, transient=shard.transient)
        self._shard = shard

    @property
    def hashes(self) -> np.ndarray:
        return self._shard.hashes

    def state(self, layout: Layout) -> State:
        return self._shard.state(layout)


def split_columns(arrays: Arrays, n: int) -> tuple[dict[str, pa.Array], dict[str, pa.Array]]:
    """The arrays as two sets of columns: those with a row for each point, and the rest
    in one row.
    """
    by_point, others = {}, {}
    for name, array in arrays.items():
        if array.size and name != "stamp" and array.shape[:1] == (n,):
            by_point[name] = _column(array)
        elif array.size:
            others[name] = _column(array[None])
    return by_point, others


def points_in(batch: pa.RecordBatch, dimensions: int, peak: float) -> tuple[Points, np.ndarray]:
    """The points and hashes of what ``Shard.batch`` gave. Nothing is copied."""
    weights, factors, hashes = (
        _values(batch[name]) if name in batch.schema.names else EMPTY
        for name in ("weight", "factor", "hash")
    )
    point = batch["point"]
    rows: Rows
    if pa.types.is_large_list(point.type):
        entries = point.values.field("column"), point.values.field("value")
        rows = SparseRows(*map(_values, (point.offsets, *entries)), factors)  # type: ignore[call-arg]
    else:
        rows = DenseRows(_values(point.values).reshape(len(point), dimensions), factors)
    return assembled(rows, weights, dimensions, peak), read_only(hashes)


def _point_column(rows: Rows) -> pa.Array:
    if isinstance(rows, DenseRows):
        return _column(rows.values)
    fields = [_column(rows.columns), _column(rows.values)]
    entries = pa.StructArray.from_arrays(fields, ["column", "value"])
    return pa.LargeListArray.from_arrays(_column(rows.starts), entries)


def _column(array: np.ndarray) -> pa.Array:
    # Arrow packs booleans into bits. pa.array would import pandas, which takes long.
    flat = array.reshape(-1).view(np.uint8) if array.dtype == bool else array.reshape(-1)
    kind = pa.from_numpy_dtype(flat.dtype)
    column = pa.Array.from_buffers(kind, len(flat), [None, pa.py_buffer(flat.view(np.uint8))])
    for size in reversed(array.shape[1:]):
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return column


def _values(column: pa.Array) -> np.ndarray:
    dtype = _DTYPES[column.type]
    return np.frombuffer(column.buffers()[1] or b"", dtype)[column.offset :][: len(column)]
