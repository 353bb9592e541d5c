"""The clusters of the searched rows, and how many of them a query visits."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.search.scanner import Scanner, new_lists
from spark_ccl.shard.search.transform import Float32Transform

_SCANNED_PLACES = 1 << 22


@dataclass(frozen=True, eq=False)
class Index:
    """By default there is one cluster, so that every pair is compared."""

    centers: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    probes: int = 1
    """How many clusters a query visits."""
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))
    """The fraction of the rows that is in each cluster, judged by a sample."""
    sampled: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), np.int32))
    """The candidate lists of a sample of the queries."""
    recall: float | None = 1.0
    """The fraction of the audit's true matches that are found. None if it had none."""
    audited: int = 0
    """How many true matches the audit had."""
    mutual: bool = False
    """Whether that recall counts on mutual visits: see ``search``."""

    @property
    def k(self) -> int:
        return len(self.centers)

    def scanner(self, points: Points) -> Scanner:
        transform = Float32Transform.around(self.centers, points.peak, points.sparse, clamps=False)
        return Scanner(self.centers, transform, points.sparse)

    def lists(self, points: Points, size: int | None = None) -> np.ndarray:
        """Each point's candidate list, (points, size or probes). Its own cluster comes first."""
        lists = np.zeros((len(points), size or self.probes), np.int32)
        if self.k > 1 and len(points):
            scanner, step = self.scanner(points), max(_SCANNED_PLACES // lists.shape[1], 1)
            for start in range(0, len(points), step):
                some = points[start : start + step]
                scanned = new_lists(len(some), lists.shape[1])
                scanner.scan(some, all_indices(some), scanned)
                lists[start : start + step] = scanned.ids
        return lists

    def labels(self, points: Points) -> np.ndarray:
        return self.lists(points, 1)[:, 0]

    def __str__(self) -> str:
        if self.k == 1:
            return "Comparing all pairs, so the recall is 1."
        visiting = f"Each row visits {self.probes:,} of {self.k:,} clusters."
        if self.recall is None:
            return f"{visiting} The audit's sample has no match, so it measured no recall."
        return f"{visiting} Measured recall: {self.recall:.4f}, of {self.audited:,} true matches."
