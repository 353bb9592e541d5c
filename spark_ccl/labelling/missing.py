"""Arrow rows in which values may be missing. A row is a list, or a vector's struct."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from spark_ccl.errors import InputError
from spark_ccl.settings import LARGEST

_SHORTEST = 1e-300
"""A row whose values are all smaller than this is refused as a zero vector."""
_DROPPABLE = re.compile(
    r"There is (NaN|a null|a zero vector) in|Column .* is empty or NaN in the row"
)


def incomplete_rows(rows: pa.Array) -> np.ndarray:
    """Whether each row is null or holds a null or a NaN, shape (n,)."""
    lists = rows.flatten()[3] if pa.types.is_struct(rows.type) else rows
    owners, values = _cells(lists)
    incomplete = _nulls(rows).copy()
    incomplete[owners[np.isnan(values)]] = True
    return incomplete


def unusable_rows(rows: pa.Array, cosine: bool) -> np.ndarray:
    """Whether each row has no distance to a center, shape (n,).

    Such a row is incomplete or holds an infinity, or under ``cosine`` is all zeros.
    """
    owners, values = _cells(rows.flatten()[3] if pa.types.is_struct(rows.type) else rows)
    magnitudes, unusable = np.abs(values), _nulls(rows).copy()
    unusable[owners[~(magnitudes <= LARGEST)]] = True
    if cosine:
        unusable |= np.bincount(owners[magnitudes >= _SHORTEST], minlength=len(rows)) == 0
    return unusable


@contextmanager
def offering(option: str) -> Iterator[None]:
    """If the block refuses a row that ``option`` would drop, have the message say so.

    The code that refuses a row does not know which options its caller has.
    """
    try:
        yield
    except InputError as error:
        if not option or not _DROPPABLE.match(str(error)):
            raise
        raise InputError(f"{error} Or pass {option} to label the other rows.") from None


def as_matrix(rows: pa.Array, dimensions: int, name: str) -> np.ndarray:
    """The rows as float64, shape (n, d), with NaN in each empty cell and all along a null row."""
    nulls = _nulls(rows)
    lists, sparse = rows, np.zeros(len(rows), dtype=bool)
    if pa.types.is_struct(rows.type):
        kinds, stated, indices, lists = rows.flatten()
        sparse = kinds.fill_null(1).to_numpy() == 0
    sizes = _lengths(lists)
    if sparse.any():
        sizes = np.where(sparse, stated.fill_null(0).to_numpy(), sizes)
    wrong = sizes[~nulls & (sizes != dimensions)]
    if len(wrong):
        raise wrong_size(name, wrong[0], dimensions)
    owners, values = _cells(lists)
    matrix = np.zeros((len(rows), dimensions))
    matrix[nulls] = np.nan
    matrix[~nulls & ~sparse] = values[~sparse[owners]].reshape(-1, dimensions)
    if sparse.any():
        places = indices.filter(pa.array(sparse)).flatten().to_numpy()
        matrix[owners[sparse[owners]], places] = values[sparse[owners]]
    return matrix


def wrong_size(name: str, size: int, dimensions: int) -> InputError:
    return InputError(
        f"Column {name!r} has a row of {size} features but the model has {dimensions}. "
        "Build it as for the fit."
    )


def _nulls(rows: pa.Array) -> np.ndarray:
    return rows.is_null().to_numpy(zero_copy_only=False)


def _lengths(lists: pa.Array) -> np.ndarray:
    return lists.value_lengths().fill_null(0).to_numpy()


def _cells(lists: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """For every value stored in the lists: the index of its row, and the value, NaN if null."""
    flat = lists.flatten()
    # Arrow before 16 cannot cast float16.
    flat = flat if pa.types.is_float16(flat.type) else flat.cast(pa.float64(), safe=False)
    values = flat.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
    return np.repeat(np.arange(len(lists)), _lengths(lists)), values
