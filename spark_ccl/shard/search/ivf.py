"""An inverted file (IVF) over the centers, which finds a near center without measuring them all.

``fitting.ivf`` builds it. It is approximate, so it is used only where later rounds correct it.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.layout import PackedRows
from spark_ccl.kernels.search.ivf_scan import scan_by_ivf
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import aligned, read_only
from spark_ccl.shard.cache import CenterCache
from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.search.scanner import Scanner, by_cluster
from spark_ccl.shard.search.transform import Float32Transform


@dataclass(frozen=True, eq=False)
class InvertedFile:
    """A point goes to the nearest of about √k means, and is measured against that cell's pool."""

    means: np.ndarray
    pools: tuple[np.ndarray, ...]
    """For each mean, the centers in its cell and others around them, as rising int32."""
    _cache: CenterCache = field(default_factory=CenterCache)

    def label(
        self, points: Points, scanner: Scanner, transform: Float32Transform
    ) -> tuple[np.ndarray, int]:
        """A near center of the scanner's for each point, (n, 1), and the distances computed."""
        means = self._cache.once("means", lambda: Scanner(self.means, transform, False))
        ordered, starts = by_cluster(all_indices(points), _cells(means, points), means.k)
        labels = _scan(scanner, self.pools, means.codebook.images, points, ordered, starts)
        sizes = np.array([len(pool) for pool in self.pools])
        return labels, len(points) * means.k + int(sizes @ np.diff(starts))


def _cells(means: Scanner, points: Points) -> np.ndarray:
    """(n, 1): each point's nearest mean, by a scan with one cell whose pool is all the means."""
    pool, starts = np.arange(means.k, dtype=np.int32), np.array([0, len(points)], np.int64)
    return _scan(means, (pool,), aligned((1, means.width)), points, all_indices(points), starts)


def _scan(
    scanner: Scanner,
    pools: tuple[np.ndarray, ...],
    origins: np.ndarray,
    points: Points,
    ordered: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """(n, 1) labels: see ``kernels.search.ivf_scan``."""
    assert isinstance(points.packed, PackedRows)
    sizes = [len(pool) for pool in pools]
    labels, rows = np.empty(len(points), np.int32), points.packed
    joined = read_only(np.concatenate(pools), np.int32), np.cumsum([0, *sizes], dtype=np.int64)

    def scan(part: slice) -> None:
        scratch = scanner.new_offset_scratch(max(sizes))
        scores, own_starts = (
            aligned((len(scratch.norms) + 2, LANES)),
            starts.clip(part.start, part.stop),
        )
        scan_by_ivf(
            rows, ordered, own_starts, *joined, origins, scanner.codebook, scratch, scores, labels
        )

    each = 50 + sum(sizes) / len(sizes) * scanner.d * threads.PER_PRODUCT
    threads.divided(scan, len(ordered), each, least=max(sizes))
    return labels.reshape(-1, 1)
