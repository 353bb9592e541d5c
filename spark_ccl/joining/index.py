"""The clusters of the searched rows, and which of them a query visits."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from spark_ccl.joining.copies import SpareCopies
from spark_ccl.kernels.arithmetic import top_k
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
    """A candidate list ends before the first cluster with a larger margin: see ``candidates``."""
    least_share: float = 0.0
    """It goes on until its clusters have this much of ``shares``, so that they hold n matches."""
    spare: SpareCopies | None = None

    @property
    def k(self) -> int:
        return len(self.centers)

    def scanner(self, points: Points) -> Scanner:
        transform = Float32Transform.around(self.centers, points.peak, points.sparse, clamps=False)
        scanner = Scanner(self.centers, transform, points.sparse)
        scanner.prepare()
        return scanner

    def lists(self, points: Points) -> np.ndarray:
        """Each point's candidate list, (points, probes): its own cluster first, and -1 last."""
        lists = np.zeros((len(points), self.probes), np.int32)
        if self.k == 1 or not len(points):
            return lists
        scanner, step = self.scanner(points), max(_SCANNED_PLACES // self.probes, 1)

        def fill(part: slice) -> None:
            for start in range(part.start, part.stop, step):
                some = slice(start, min(start + step, part.stop))
                ids, margins = self.candidates(scanner, points[some])
                lists[some] = np.where(margins > self.margin, -1, ids)

        scanner.by_tiles(fill, len(points), points.row_values)
        return lists

    def candidates(self, scanner: Scanner, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest clusters in order, (points, probes), and their *margins*.

        A margin says how poor a bet a cluster is. A query deep inside its own cluster has its
        matches there, and one among several has them in all. On embeddings and image features,
        weighing in the place in the list saves a quarter of the visits that distances alone take.
        """
        scanner.scan(points, all_indices(points), scanned := new_lists(len(points), self.probes))
        ids, lower = scanned.ids, scanned.lower
        lower[:, 0] = 0
        if self.probes > top_k.FEW:  # A scan leaves the middle of a long list unordered.
            order = np.argsort(lower, axis=1, kind="stable")
            ids, lower = (np.take_along_axis(each, order, 1) for each in (ids, lower))
        with np.errstate(all="ignore"):
            further = (lower / scanned.upper[:, None]) ** 2 - 1
            margins = np.fmax(further * np.sqrt(np.arange(self.probes, dtype=np.float32)), 0)
        if self.least_share:
            margins[:, 1:][self.shares[ids[:, :-1]].cumsum(axis=1) < self.least_share] = 0
        return ids, margins

    def labels(self, points: Points) -> np.ndarray:
        return replace(self, probes=1, least_share=0.0).lists(points)[:, 0]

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
