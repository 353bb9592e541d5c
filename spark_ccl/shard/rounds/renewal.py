"""Which candidate lists a round renews, and the kinds of scan that renew them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from spark_ccl.kernels.layout import Motion
from spark_ccl.shard.arrays import EMPTY_MASK
from spark_ccl.shard.data.points import all_indices
from spark_ccl.shard.rounds.audit import Audit
from spark_ccl.shard.rounds.work import NEVER, ShardRound
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.graph import Neighbours


class Scan(Protocol):
    @property
    def min_list_size(self) -> int:
        """The shortest candidate list that it can work with."""

    def first(self, work: ShardRound) -> None:
        """Make the lists of points that have none."""

    def again(self, work: ShardRound, stale: np.ndarray) -> None:
        """Renew the lists of the points ``stale`` (int32), whose labels and upper
        bounds are valid.
        """


class FullScan:
    """Against every center."""

    min_list_size: ClassVar[int] = 0

    def first(self, work: ShardRound) -> None:
        FullScan().again(work, all_indices(work.points))

    def again(self, work: ShardRound, stale: np.ndarray) -> None:
        if work.size:
            work.scanner.scan(work.points, stale, work.lists)
        else:
            whole = len(stale) == len(work.points)
            work.lists.ids[slice(None) if whole else stale, 0] = work.scanner.labels(
                work.points, stale
            )
        work.distances += len(stale) * work.scanner.k


@dataclass(frozen=True)
class TriangleScan(FullScan):
    """Against the centers that the triangle inequality leaves. It finds what a full scan does."""

    few: bool = False
    """Whether so few lists are stale that pruning the centers would cost more than it saves."""

    def again(self, work: ShardRound, stale: np.ndarray) -> None:
        scan = work.scanner.scan_by_triangle if work.size and not self.few else work.scanner.scan
        work.distances += scan(work.points, stale, work.lists)


@dataclass(frozen=True, eq=False)
class SeedScan(FullScan):
    """For ``ccl="static"``: lists are made once, from the seeds, and never renewed.

    A shard that has lost its lists makes them from the seeds again, and then catches up.
    """

    min_list_size = 1 << 30
    seeds: Centers | None = None
    """None in the first round, whose centers are the seeds."""
    since: Motion | None = None
    """How far the centers have moved from the seeds."""

    def first(self, work: ShardRound) -> None:
        scanner = (self.seeds or work.centers).search(work.points.sparse).scanner
        work.distances += scanner.scan(
            work.points, all_indices(work.points), work.lists, strict=True
        )
        if self.since is not None:
            work.search_lists(self.since, True, EMPTY_MASK, NEVER, np.inf)


class LabelScan:
    """Finds each point's true nearest center, and makes no list.

    A point that moves gets a list of that one center, with bounds that make it stale.
    """

    min_list_size = 0

    def first(self, work: ShardRound) -> None:
        points = all_indices(work.points)
        self._relabel(work, points, work.true_labels(points, points[:0]))

    def again(self, work: ShardRound, stale: np.ndarray) -> None:
        own = work.lists.ids[stale, 0]
        labels = work.true_labels(stale, own)
        moved = np.flatnonzero(labels != own)
        self._relabel(work, stale[moved], labels[moved])

    def _relabel(self, work: ShardRound, which: np.ndarray, labels: np.ndarray) -> None:
        lists = work.lists
        lists.ids[which] = labels[:, None]
        lists.lower[which] = lists.upper[which] = np.inf
        lists.outside[which] = lists.edge[which] = lists.age[which] = 0


@dataclass(frozen=True, eq=False)
class GraphScan:
    """Against some neighbours of the point's own center. It can miss the true nearest center."""

    min_list_size = 2
    neighbours: Neighbours

    def first(self, work: ShardRound) -> None:
        LabelScan().first(work)
        self.again(work, all_indices(work.points), fresh=True)

    def again(self, work: ShardRound, stale: np.ndarray, fresh: bool = False) -> None:
        left = self.neighbours.scan(work.scanner, work.points, stale, work.lists, fresh)
        work.distances += len(stale) * self.neighbours.graph.shape[1]
        FullScan().again(work, left)


@dataclass(frozen=True, eq=False)
class Renewal:
    """Which lists a round renews, and by which scan.

    By default, that is every list whose bounds cannot prove that it holds the nearest center.
    """

    scan: Scan = field(default_factory=FullScan)
    safety: float = np.inf
    """With a lower factor, a list without that proof is still trusted until its centers have moved
    further. ``kernels.search.candidate_lists`` has the rule.
    """
    costly: float = np.inf
    """A point this far from its center has its list renewed whenever the proof fails."""
    audit: Audit | None = None
    may_stay: bool = False
    """Whether ``algorithm="enhanced"`` may skip a point whose center came no further away."""
    every: bool = False
    """Whether every point is scanned, with no look at its list."""
