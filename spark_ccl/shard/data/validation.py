"""Turning users' arrays into points, or into an error that shows the row at fault."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.kernels.layout import DenseRows, Rows, SparseRows
from spark_ccl.kernels.summing import row_squares
from spark_ccl.settings import LARGEST, SMALLEST
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import EMPTY, NARROWEST_FIRST, peak_of, read_only
from spark_ccl.shard.data.points import Points, assembled

_BOOST = 2.0**600
"""Tiny rows are multiplied by this before they are squared, or their squares would underflow."""


@dataclass(frozen=True)
class Naming:
    """How error messages name the points, their weights and a row."""

    name: str
    weight_name: str
    numbered: bool = True
    """Whether a position in the batch means anything to the user."""

    def row(self, index: int, values: Sequence[float | None] | np.ndarray) -> str:
        shown = ", ".join("null" if v is None else f"{v:.6g}" for v in list(values[:6]))
        text = f"[{shown}, ...]" if len(values) > 6 else f"[{shown}]"
        return f"row {index}, {text}" if self.numbered else f"the row {text}"


def from_array(
    matrix: Any, weights: object = None, *, cosine: bool = False, name: str = "points"
) -> Points:
    """Points from anything that NumPy reads as an (n, d) matrix, or a SciPy sparse matrix."""
    naming = Naming(name, "weights")
    if hasattr(matrix, "tocsr"):
        csr = matrix.tocsr()
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        rows = sparse_rows(csr.indptr, csr.indices, as_numbers(csr.data, name))
        return validated(rows, csr.shape[1], weights, cosine, naming)
    values = as_numbers(matrix, name)
    if values.size == 0 and values.ndim == 1:
        values = values.reshape(0, 0)
    if values.ndim != 2:
        raise InputError(
            f"{name} must have one row for each point, but its shape is {values.shape}. "
            "For a single feature, use reshape(-1, 1)."
        )
    return validated(DenseRows(values, EMPTY), values.shape[1], weights, cosine, naming)


def sparse_rows(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> SparseRows:
    return SparseRows(
        read_only(starts, np.int64),
        read_only(columns, np.int32),
        read_only(values, np.float64),
        EMPTY,
    )


def is_array(cell: object) -> bool:
    """Whether it is an array, a tensor or one of Spark's vectors."""
    return hasattr(cell, "toArray") or (hasattr(cell, "__array__") and np.ndim(cell) > 0)


def _plain(data: Any) -> Any:
    """NumPy's own array for a tensor or one of Spark's vectors, or for a sequence of arrays."""
    if hasattr(data, "toArray"):
        return data.toArray()
    if hasattr(data, "detach"):
        tensor = data.detach().cpu()
        return np.asarray(tensor.float() if "bfloat16" in str(tensor.dtype) else tensor)
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = data.tolist()
    if isinstance(data, list | tuple) and data and is_array(data[0]):
        return [row if isinstance(row, np.ndarray) else _plain(row) for row in data]
    return data


def as_numbers(data: Any, name: str) -> np.ndarray:
    """An array in a type that kernels read: its own, or else the narrowest that loses nothing."""
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.is_masked(data) else data
        array = np.asarray(_plain(array))
        if array.dtype.name == "bfloat16":
            array = array.astype(np.float32)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        exact = (each for each in NARROWEST_FIRST if np.can_cast(array.dtype, each))
        return read_only(array, next(exact, np.float64))
    except (TypeError, ValueError) as error:
        lengths = [len(row) for row in data if hasattr(row, "__len__")] if np.iterable(data) else []
        odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        cause = str(error)
        if odd is not None and not isinstance(next(iter(data)), str):
            cause = f"row 0 has length {lengths[0]} and row {odd} has length {lengths[odd]}"
        raise InputError(
            f"{name} must hold real numbers, in rows of one length, but {cause}. Convert it first."
        ) from None


def validated(rows: Rows, dimensions: int, weights: object, cosine: bool, naming: Naming) -> Points:
    points = assembled(rows, EMPTY, dimensions, 0.0)
    if len(points) == 0:
        return points
    if dimensions == 0:
        raise InputError(f"The rows of {naming.name} are empty. Give at least one feature.")
    peak = peak_of(points.rows.values)
    if not peak <= LARGEST:
        raise _bad_value(points, naming)
    if weights is not None:
        points = replace(points, weights=_checked_weights(weights, points, naming))
    if cosine:
        unit = points.rows._replace(factors=read_only(1 / _lengths(points, naming)))
        return replace(points, rows=unit, peak=1.0)
    return replace(points, peak=peak)


def _describe(points: Points, index: int, naming: Naming) -> str:
    return naming.row(index, points.dense_rows([index])[0])


def _bad_value(points: Points, naming: Naming) -> InputError:
    rows = points.rows
    flat = rows.values.reshape(-1)
    at = int(np.argmin(np.isfinite(flat) & ~(np.abs(flat, dtype=np.float64) > LARGEST)))
    if isinstance(rows, SparseRows):
        index, position = int(np.searchsorted(rows.starts, at, "right")) - 1, rows.columns[at]
    else:
        index, position = divmod(at, points.dimensions)
    cause, remedy = f"a value too large to square ({flat[at]:.3g})", "Rescale it"
    if not np.isfinite(flat[at]):
        cause = "NaN" if np.isnan(flat[at]) else "an infinite value"
        remedy = "Drop such rows or fill the value in"
    where = _describe(points, index, naming)
    return InputError(
        f"There is {cause} in {naming.name}: position {position} of {where}. {remedy}."
    )


def _checked_weights(weights: object, points: Points, naming: Naming) -> np.ndarray:
    checked = read_only(as_numbers(weights, naming.weight_name), np.float64)
    if checked.shape != (len(points),):
        raise InputError(
            f"{naming.weight_name} has shape {checked.shape}. "
            f"Give one weight for each of the {len(points)} rows."
        )
    bad = np.flatnonzero(~((checked >= 0) & (checked <= LARGEST)))
    if len(bad):
        value = checked[bad[0]]
        cause = "null or NaN" if np.isnan(value) else "negative" if value < 0 else "too large"
        raise InputError(
            f"A weight in {naming.weight_name} is {'infinite' if value == np.inf else cause} "
            f"({value:g}), for {_describe(points, int(bad[0]), naming)}. "
            "Weights must be finite and at least 0: correct or drop such rows."
        )
    return checked


def _lengths(points: Points, naming: Naming) -> np.ndarray:
    def lengths_of(some: Points) -> np.ndarray:
        squares = np.empty(len(some))
        threads.divided(
            lambda part: row_squares(some[part].packed, squares[part]), len(some), some.row_values
        )
        return np.sqrt(squares)

    lengths = lengths_of(points)
    tiny = np.flatnonzero(lengths < SMALLEST)
    if len(tiny):
        some = points.take(tiny)
        boosted = some.rows._replace(factors=read_only(np.full(len(tiny), _BOOST)))
        lengths[tiny] = lengths_of(replace(some, rows=boosted)) / _BOOST
    zero = np.flatnonzero(lengths < 1e-300)
    if len(zero):
        raise InputError(
            f"There is a zero vector in {naming.name}: {_describe(points, int(zero[0]), naming)}. "
            "It has no direction, so cosine distance is undefined. "
            "Drop such rows or use euclidean distance."
        )
    return lengths
