"""The clusters of the searched rows, and which of them a query visits."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from spark_ccl.joining.copies import SpareCopies
from spark_ccl.kernels.arithmetic import top_k
from spark_ccl.kernels.layout import Lists
from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.search.scanner import Scanner, new_lists
from spark_ccl.shard.search.transform import Float32Transform

_SCANNED_PLACES = 1 << 18


@dataclass(frozen=True, eq=False)
class Index:
    """By default there is one cluster, so that every pair is compared."""

    centers: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    probes: int = 1
    """The most clusters that a query visits."""
    shares: np.ndarray = field(default_factory=lambda: np.ones(1))
    """The fraction of the rows that is in each cluster, judged by a sample, but for ``spare``."""
    sampled: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), np.int32))
    """The candidate lists of a sample of the queries."""
    recall: float | None = 1.0
    """The fraction of the audit's true matches that are found. None if it had none."""
    audited: int = 0
    """How many true matches the audit had."""
    mutual: bool = False
    """Whether that recall counts on mutual visits: see ``search``."""
    margin: float = math.inf
    """A candidate list ends before the first cluster whose margin is larger: see ``margins``."""
    least_share: float = 0.0
    """It goes on until its clusters have this much of ``shares``, so that they hold n matches."""
    spare: SpareCopies | None = None

    @property
    def k(self) -> int:
        return len(self.centers)

    def scanner(self, points: Points) -> Scanner:
        transform = Float32Transform.around(self.centers, points.peak, points.sparse, clamps=False)
        return Scanner(self.centers, transform, points.sparse)

    def lists(self, points: Points, size: int | None = None) -> np.ndarray:
        """Each point's candidate list, (points, size or probes), with -1 after its end.

        Its own cluster comes first.
        """
        lists = np.zeros((len(points), size or self.probes), np.int32)
        if self.k == 1 or not len(points):
            return lists
        scanner, size = self.scanner(points), lists.shape[1]
        scanner.prepare()

        def fill(part: slice) -> None:
            for start in range(part.start, part.stop, step := max(_SCANNED_PLACES // size, 1)):
                some = points[start : min(start + step, part.stop)]
                scanner.scan(some, all_indices(some), scanned := new_lists(len(some), size))
                lists[start : start + len(some)] = self._cut(scanned)

        scanner.by_tiles(fill, len(points), points.row_values)
        return lists

    def _cut(self, scanned: Lists) -> np.ndarray:
        ids, lower = scanned.ids, scanned.lower
        if self.margin < math.inf:
            lower[:, 0] = 0
            if ids.shape[1] > top_k.FEW:  # A scan leaves the middle of a long list unordered.
                order = np.argsort(lower, axis=1, kind="stable")
                ids, lower = (np.take_along_axis(each, order, 1) for each in (ids, lower))
            # These are bounds, so rounding can only make a list longer.
            places = np.arange(ids.shape[1], dtype=np.float32)
            beyond = margins(lower**2, scanned.upper[:, None] ** 2, places) > self.margin
            beyond[:, 1:] &= self.shares[ids[:, :-1]].cumsum(axis=1) >= self.least_share
            ids[beyond] = -1
        return ids

    def labels(self, points: Points) -> np.ndarray:
        return self.lists(points, 1)[:, 0]

    @property
    def visits(self) -> float:
        """How many clusters a query visits, on average."""
        return float((self.sampled >= 0).sum(axis=1).mean())

    def __str__(self) -> str:
        if self.k == 1:
            return "Comparing all pairs, so the recall is 1."
        visiting = f"Each row visits about {self.visits:,.0f} of {self.k:,} clusters."
        if self.recall is None:
            return f"{visiting} The audit's sample has no match, so it measured no recall."
        return f"{visiting} Measured recall: {self.recall:.4f}, of {self.audited:,} true matches."


def margins(squared: np.ndarray, own: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How poor a bet each cluster is, from a query's squared distances to it and to its own.

    A query deep inside its cluster has its matches there, and one among several has them in all.
    On embeddings and image features, weighing in the cluster's place in the list saves a quarter of
    the visits that the distances alone, or the places alone, would take.
    """
    with np.errstate(all="ignore"):
        return np.fmax((squared / own - 1) * np.sqrt(places), 0)
