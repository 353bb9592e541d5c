"""An inverted file (IVF) over the centers, which finds a near center without measuring them all.

``fitting.ivf`` builds it. It is approximate, so it is used only where later rounds correct it.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spark_ccl.shard.cache import CenterCache
from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.grouping import by_cluster
from spark_ccl.shard.search.scanner import Cells, Scanner
from spark_ccl.shard.search.transform import Float32Transform

_TOLERANCE = 0.02
"""A center may be chosen whose squared distance is larger by this fraction."""


@dataclass(frozen=True, eq=False)
class InvertedFile:
    """A point goes to the nearest of about √k means, and is measured against that cell's pool."""

    means: np.ndarray
    pools: tuple[np.ndarray, ...]
    """For each mean, the centers in its cell and others around them, as rising int32."""
    far: float = np.inf
    """Past this squared distance, a point's first label is sought among all centers. Its cell says
    little of it, and a graph scan would not mend that.
    """
    _cache: CenterCache = field(default_factory=CenterCache)

    def label(
        self, points: Points, scanner: Scanner, transform: Float32Transform
    ) -> tuple[np.ndarray, int]:
        """A near center of the scanner's for each point, (n, 1), and the distances computed."""
        means = self._cache.once("means", lambda: Scanner(self.means, transform, False))
        cells = means.label_by_pools(points, all_indices(points), _TOLERANCE)
        ordered, starts = by_cluster(all_indices(points), cells.reshape(-1, 1), means.k)
        by_cell = Cells(starts, self.pools, means.codebook.images)
        labels = scanner.label_by_pools(points, ordered, _TOLERANCE, by_cell).reshape(-1, 1)
        sizes = np.array([len(pool) for pool in self.pools])
        return labels, len(points) * means.k + int(sizes @ np.diff(starts))
