"""Near centers, found without looking at all of them: an inverted file over the centers."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spark_ccl.kernels.layout import PackedRows
from spark_ccl.kernels.pools import scan_pools
from spark_ccl.kernels.simd import LANES
from spark_ccl.shard.points import Points, frozen
from spark_ccl.shard.prepared import Prepared
from spark_ccl.shard.scanner import Scanner, View, aligned, by_cluster, everyone


@dataclass(frozen=True, eq=False)
class InvertedFile:
    """A point goes to the nearest of about √k means, and meets only the centers in its pool."""

    means: np.ndarray
    pools: tuple[np.ndarray, ...]
    """For each mean, the centers in its cell and others around them, as rising int32."""
    _prepared: Prepared = field(default_factory=Prepared)

    def label(self, points: Points, centers: np.ndarray, view: View) -> tuple[np.ndarray, int]:
        """A near center for each point, (n, 1), and the distances computed."""
        if points.sparse:
            labels = Scanner(centers, view, True).labels(points, everyone(points))
            return labels.reshape(-1, 1), len(points) * len(centers)
        means = self._scanner("means", self.means, view)
        ordered, starts = by_cluster(everyone(points), _cells(means, points), means.k)
        scanner = self._scanner("centers", centers, view)
        labels = _scan(scanner, self.pools, means.frame.images, points, ordered, starts)
        sizes = np.array([len(pool) for pool in self.pools])
        return labels, len(points) * means.k + int(sizes @ np.diff(starts))

    def _scanner(self, name: str, centers: np.ndarray, view: View) -> Scanner:
        return self._prepared.once(f"{name}-{view.scale}", lambda: Scanner(centers, view, False))


def _cells(means: Scanner, points: Points) -> np.ndarray:
    """(n, 1): at first all the points are in one cell, whose pool is all the means."""
    pool, starts = np.arange(means.k, dtype=np.int32), np.array([0, len(points)], np.int64)
    return _scan(means, (pool,), aligned((1, means.width)), points, everyone(points), starts)


def _scan(
    scanner: Scanner,
    pools: tuple[np.ndarray, ...],
    origins: np.ndarray,
    points: Points,
    ordered: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """(n, 1) labels: see ``kernels.pools``."""
    assert isinstance(points.packed, PackedRows)
    sizes = [len(pool) for pool in pools]
    work, labels = scanner.new_offsets(max(sizes)), np.empty(len(points), np.int32)
    scan_pools(
        points.packed,
        ordered,
        starts,
        frozen(np.concatenate(pools), np.int32),
        np.cumsum([0, *sizes], dtype=np.int64),
        origins,
        scanner.frame,
        work,
        aligned((len(work.norms) + 2, LANES)),
        labels,
    )
    return labels.reshape(-1, 1)
