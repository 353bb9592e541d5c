"""Dividing a join into tasks of bounded size.

A *region* is a group of near clusters. One with too many rows, or too much work, is cut by the
rows' ids into a grid of tasks, so that one huge cluster is shared like any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.joining.index import Index

TASK_VALUES = 1 << 25
"""About the most values that a task holds of the searched rows, and of the queries."""
LEAST_ROWS = 10_000
"""A region with fewer rows would cost more in copies of queries than it gains."""
_COPIES = 4
"""A region has about this many visitors for each of its rows, and a task should hold them."""
_FEWEST_DIMENSIONS = 64
"""A row's id and matches take as much memory as this many values."""


class Regions(NamedTuple):
    of_cluster: np.ndarray
    row_slices: np.ndarray
    """Into how many slices each region's rows are cut."""
    query_slices: np.ndarray
    """The same for its visitors. There is a task for each pair of slices."""

    @classmethod
    def of(cls, index: Index, queries: int, rows: int, dimensions: int, partitions: int) -> Regions:
        most = max(TASK_VALUES // max(dimensions, _FEWEST_DIMENSIONS), 1)
        tasks = max(min(partitions, max(queries, rows) // LEAST_ROWS), 1)
        count = min(max(min(tasks, rows // LEAST_ROWS), -(-_COPIES * rows // most), 1), index.k)
        of_cluster = np.zeros(index.k, np.int64)
        _divide(index.centers, index.shares + 1e-9, np.arange(index.k), 0, count, of_cluster)

        owners, places = np.nonzero(index.sampled >= 0)
        visited = index.sampled[owners, places]
        sizes = rows * np.bincount(of_cluster, index.shares, count)
        work = np.bincount(of_cluster[visited], index.shares[visited] + 1e-9, count)
        reached = np.zeros((len(index.sampled), count), bool)
        reached[owners, of_cluster[visited]] = True
        row_slices = np.ceil(sizes / most).clip(1)
        for_work = np.round(tasks * work / work.sum() / row_slices)
        query_slices = np.maximum(np.ceil(queries * reached.mean(axis=0) / most), for_work).clip(1)
        return cls(of_cluster, row_slices.astype(int), query_slices.astype(int))

    @property
    def task_count(self) -> int:
        return int(self.row_slices @ self.query_slices)

    def tasks(self, region: int) -> np.ndarray:
        """The numbers of a region's tasks, (row slices, query slices)."""
        first = int(self.row_slices[:region] @ self.query_slices[:region])
        shape = self.row_slices[region], self.query_slices[region]
        return first + np.arange(shape[0] * shape[1]).reshape(shape)


def _divide(
    centers: np.ndarray,
    shares: np.ndarray,
    clusters: np.ndarray,
    first: int,
    count: int,
    regions: np.ndarray,
) -> None:
    """Give these clusters ``count`` regions with like shares, by cuts across their widest axis."""
    if count == 1:
        regions[clusters] = first
        return
    offsets = centers[clusters] - centers[clusters].mean(axis=0)
    offsets /= np.abs(offsets).max() or 1.0
    along = np.arange(len(clusters), dtype=float)
    for _ in range(12):
        along = np.einsum("ij,j->i", offsets, np.einsum("i,ij->j", along, offsets))
        along /= np.abs(along).max() or 1.0
    ordered, left = clusters[np.argsort(along, kind="stable")], count // 2
    totals = np.cumsum(shares[ordered])
    cut = int(
        np.clip(totals.searchsorted(totals[-1] * left / count), left, len(totals) - count + left)
    )
    _divide(centers, shares, ordered[:cut], first, left, regions)
    _divide(centers, shares, ordered[cut:], first + left, count - left, regions)
