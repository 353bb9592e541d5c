"""Near centers, found without looking at all of them: an inverted file over the centers."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spark_ccl.kernels.layout import Lists
from spark_ccl.shard.points import Points
from spark_ccl.shard.prepared import Prepared
from spark_ccl.shard.scanner import Scanner, View, by_cluster, everyone, new_lists


@dataclass(frozen=True, eq=False)
class InvertedFile:
    """A point goes to the nearest of about √k means, and meets only the centers in its pool."""

    means: np.ndarray
    pools: tuple[np.ndarray, ...]
    """For each mean, the centers in its cell and others around them, as rising int32."""
    _prepared: Prepared = field(default_factory=Prepared)

    def members(self, points: Points, view: View) -> list[np.ndarray]:
        """The points of each cell."""
        lists = new_lists(len(points), 1)
        Scanner(self.means, view, points.sparse).scan(points, everyone(points), lists)
        ordered, starts = by_cluster(everyone(points), lists.ids, len(self.means))
        return np.split(ordered, starts[1 : len(self.means)])

    def label(self, points: Points, centers: np.ndarray, view: View) -> tuple[np.ndarray, int]:
        """A near center for each point, (n, 1), and the distances computed."""
        lists, distances = new_lists(len(points), 1), len(points) * len(self.means)

        def prepare() -> list[Scanner]:
            scanners = [Scanner(centers[pool], view, points.sparse) for pool in self.pools]
            for scanner in scanners:
                scanner.prepare()
            return scanners

        scanners = self._prepared.once(f"scanners-{points.sparse}-{view.scale}", prepare)
        cells = self.members(points, view)
        for scanner, pool, members in zip(scanners, self.pools, cells, strict=True):
            if len(members):
                distances += scan_pool(scanner, pool, points, members, lists)
        return lists.ids, distances


def scan_pool(
    scanner: Scanner, pool: np.ndarray, points: Points, which: np.ndarray, lists: Lists
) -> int:
    """Scan against some of the centers, which ``scanner`` holds and ``pool`` numbers."""
    distances = scanner.scan(points, which, lists)
    lists.ids[which] = pool[lists.ids[which]]
    return distances
