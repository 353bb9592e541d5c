"""Searching a model's centers for rows that it was not fitted to, of any scale and layout."""

from __future__ import annotations

import weakref
from functools import cached_property

import numpy as np

from spark_ccl.fitting.plan import check_scale
from spark_ccl.gpu.entry import NearestOnCard, nearest_centers
from spark_ccl.kernels.layout import SparseRows
from spark_ccl.settings import LARGEST, SMALLEST, checked_centers
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import peak_of
from spark_ccl.shard.data.columns import columns_of, narrowed, widened
from spark_ccl.shard.data.points import Points, assembled
from spark_ccl.shard.search.exact import NearestCenters, check_features, unit_rows

_LEAST_WIDTH = 1024
"""Centers with fewer columns than this are kept whole."""
_known: dict[tuple[int, bool, str], ModelSearch] = {}
"""By the id of their centers, for as long as that array lives; by cosine; and by device."""


class ModelSearch:
    """Of wide centers that are mostly zero, it reads the whole once and keeps the used columns."""

    def __init__(
        self, centers: np.ndarray, prices: np.ndarray | None, cosine: bool, device: str = "cpu"
    ) -> None:
        self._prices, self._dimensions, self._device = prices, centers.shape[1], device
        self._columns: np.ndarray | None = None
        if self._dimensions >= _LEAST_WIDTH and len(centers):
            columns = columns_of(centers)
            if 2 * len(columns) <= self._dimensions:
                self._columns, centers = columns, centers.take(columns, axis=1)
        if not (centers.size and peak_of(centers) <= LARGEST):
            checked_centers(centers, "centers")  # It raises, and names the row.
        centers = self._given = np.ascontiguousarray(centers, np.float64)
        self._values = unit_rows(centers) if cosine else centers

    @classmethod
    def of(
        cls, centers: np.ndarray, prices: np.ndarray | None, cosine: bool, device: str
    ) -> ModelSearch:
        """The search that was last made of these wide centers, or else a new one."""
        key = id(centers), cosine, device
        known = _known.get(key)
        if known and prices is None and known._still_holds(centers):
            return known
        search = cls(centers, prices, cosine, device)
        if search._columns is not None and prices is None and centers.flags.c_contiguous:
            if not known:
                weakref.finalize(centers, _known.pop, key, None)
            _known[key] = search
        return search

    def _still_holds(self, centers: np.ndarray) -> bool:
        """Users may edit centers in place. One quick reading shows that they have not."""
        assert self._columns is not None
        if centers.shape != (len(self._given), self._dimensions):
            return False
        used = centers.take(self._columns, axis=1)
        return np.array_equal(used, self._given) and _set_bytes(used) == _set_bytes(centers)

    @cached_property
    def zero_centers(self) -> np.ndarray:
        return np.flatnonzero(~self._given.any(axis=1))

    @cached_property
    def centers(self) -> np.ndarray:
        """All their columns; of length 1 under cosine."""
        if self._columns is None:
            return self._values
        return widened(self._values, self._columns, self._dimensions)

    def __call__(self, points: Points, wanted: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Labels and squared distances, each (n, wanted), of the nearest centers in order."""
        check_features(points, self._dimensions)
        if self._columns is None or not points.sparse:
            labels, squared = self._whole.several(points, wanted)
        else:
            inside, outside = _split(points, self._columns)
            labels, squared = self._narrow.several(inside, wanted)
            squared += outside[:, None]
        if (squared < SMALLEST**2).any():
            self._refuse_underflow(points)
        return labels, squared

    @cached_property
    def _whole(self) -> NearestCenters | NearestOnCard:
        return nearest_centers(self.centers, self._prices, self._device)

    @cached_property
    def _narrow(self) -> NearestCenters | NearestOnCard:
        return nearest_centers(self._values, self._prices, self._device)

    @cached_property
    def _spread(self) -> float:
        return float(np.ptp(self._values, axis=0).max())

    def _refuse_underflow(self, points: Points) -> None:
        """A distance of about 0 is true of a row on its center, but not if all are that near."""
        if self._spread:
            check_scale(self._spread, "The centers differ by at most")
        elif peak := max(points.peak, peak_of(self._values)):
            check_scale(peak, "The largest value in the rows and centers is")


def _set_bytes(values: np.ndarray) -> int:
    """How many bytes are not zero. NumPy counts those sooner than it counts floats."""
    flat = values.reshape(-1).view(np.uint8)
    counts = threads.divided(lambda part: np.count_nonzero(flat[part]), len(flat), 0.05)
    return int(sum(counts))


def _split(points: Points, columns: np.ndarray) -> tuple[Points, np.ndarray]:
    """Sparse points in these columns alone, and each one's squared length in the others."""
    inside = narrowed(points, columns)
    rows = inside.rows
    assert isinstance(rows, SparseRows)
    kept = rows.columns < len(columns)
    owners = np.repeat(np.arange(len(points)), np.diff(rows.starts))[~kept]
    others = rows.values[~kept] * (rows.factors[owners] if len(rows.factors) else 1)
    starts = np.concatenate([[0], np.cumsum(kept)])[rows.starts]
    rows = SparseRows(starts, rows.columns[kept], rows.values[kept], rows.factors)
    inside = assembled(rows, points.weights, len(columns), points.peak)
    return inside, np.bincount(owners, others**2, len(points))
