"""Which candidate lists a round renews, and the kinds of scan that renew them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from spark_ccl.kernels.layout import Motion
from spark_ccl.shard.audit import Audit
from spark_ccl.shard.inverted import InvertedFile
from spark_ccl.shard.points import NOTHING
from spark_ccl.shard.scanner import everyone
from spark_ccl.shard.work import NEVER, NOBODY, Centers, Work


class Scan(Protocol):
    @property
    def needs(self) -> int:
        """The least size of list that it can work with."""

    def first(self, work: Work) -> None:
        """Make the lists of points that have none."""

    def again(self, work: Work, stale: np.ndarray) -> None:
        """Renew the lists of these points (int32), whose labels and upper bounds hold."""


class FullScan:
    """Against every center."""

    needs: ClassVar[int] = 0

    def first(self, work: Work) -> None:
        work.distances += work.scanner.scan(work.points, everyone(work.points), work.lists)

    def again(self, work: Work, stale: np.ndarray) -> None:
        work.distances += work.scanner.scan(work.points, stale, work.lists)


@dataclass(frozen=True)
class TriangleScan(FullScan):
    """Against the centers that the triangle inequality leaves. It finds what a full scan does."""

    few: bool = False
    """Whether so few lists are stale that finding those centers costs more than full scans."""

    def again(self, work: Work, stale: np.ndarray) -> None:
        scan = work.scanner.scan_nearby if work.size and not self.few else work.scanner.scan
        work.distances += scan(work.points, stale, work.lists)


@dataclass(frozen=True, eq=False)
class SeedScan(FullScan):
    """The one scan of static lists, which a shard that lost them repeats."""

    needs = 1 << 30
    seeds: Centers | None = None
    """None in the first round, whose centers are the seeds."""
    since: Motion | None = None

    def first(self, work: Work) -> None:
        scanner = (self.seeds or work.centers).search(work.points.sparse).scanner
        work.distances += scanner.scan(work.points, everyone(work.points), work.lists, strict=True)
        if self.since is not None:
            work.search_lists(self.since, True, NOBODY, NEVER, np.inf)


class LabelScan:
    """Finds the true center and no others. A point that moves is left with a stale list of one."""

    needs = 0

    def first(self, work: Work) -> None:
        points = everyone(work.points)
        self._relabel(work, points, self._labels(work, points, points[:0]))

    def again(self, work: Work, stale: np.ndarray) -> None:
        own = work.lists.ids[stale, 0]
        labels = self._labels(work, stale, own)
        self._relabel(work, stale[labels != own], labels[labels != own])

    def _labels(self, work: Work, which: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        labels = work.exact.labels(work.points, which, guesses)
        work.distances += int(len(which) * work.scanner.k * work.exact.share)
        return labels

    def _relabel(self, work: Work, which: np.ndarray, labels: np.ndarray) -> None:
        lists = work.lists
        lists.ids[which] = labels[:, None]
        lists.lower[which] = lists.upper[which] = np.inf
        lists.outside[which] = lists.edge[which] = lists.age[which] = 0


@dataclass(frozen=True, eq=False)
class NeighbourScan:
    """Against some neighbours of the point's own center. It can miss the true nearest."""

    needs = 2
    graph: np.ndarray
    """(k, w): the centers that the points of each cluster meet."""
    depth: int
    """Places of the list to fill. A round can search the lists only after all are."""
    factors: np.ndarray | None = None
    """See ``kernels.neighbours``."""
    ivf: InvertedFile | None = None
    """Places a point that has no label. Without it, it starts from its true center."""

    def first(self, work: Work) -> None:
        points = everyone(work.points)
        if self.ivf is None:
            LabelScan().first(work)
        else:
            ids, distances = self.ivf.label(work.points, work.centers.values, work.centers.view)
            work.lists.ids[:, :1] = ids
            work.distances += distances
        self.again(work, points)

    def again(self, work: Work, stale: np.ndarray) -> None:
        if work.points.sparse:
            return FullScan().again(work, stale)
        factors = NOTHING.reshape(0, 2) if self.factors is None else self.factors
        depth = min(self.depth, work.size)
        work.distances += work.scanner.scan_neighbours(
            work.points, stale, work.lists, self.graph, factors, depth
        )


@dataclass(frozen=True, eq=False)
class Renewal:
    """By default, every list whose bounds cannot prove that it holds the nearest center."""

    scan: Scan = field(default_factory=FullScan)
    safety: float = np.inf
    """A lower factor trusts such a list for longer: see ``kernels.search``."""
    costly: float = np.inf
    """The list of a point this far from its center is never trusted."""
    audit: Audit | None = None
    may_stay: bool = False
    """Whether ``enhanced`` may excuse a point whose center came no further away."""
