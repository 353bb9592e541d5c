"""A shard's half of a round. Each kind of pass assigns the points, and they differ in the reply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from spark_ccl.kernels import summing
from spark_ccl.kernels.layout import Motion
from spark_ccl.shard.algorithms import Lloyd
from spark_ccl.shard.audit import SAFETY_FACTORS
from spark_ccl.shard.cuts import Cuts
from spark_ccl.shard.nearest import Nearest
from spark_ccl.shard.operation import Operation, new_stamp
from spark_ccl.shard.points import NOTHING
from spark_ccl.shard.renewal import Renewal
from spark_ccl.shard.shard import Layout, Shard
from spark_ccl.shard.sums import SumChanges, sum_changes, totals_by_label
from spark_ccl.shard.work import NOBODY, Centers, Work

_COUNTS = ("moved", "distances", "scanned", "fresh")


class Totals(NamedTuple):
    """What a pass adds up. The arrays that its kind does not give are empty."""

    sums: np.ndarray = NOTHING
    weights: np.ndarray = NOTHING
    sizes: np.ndarray = NOTHING
    costs: np.ndarray = NOTHING
    moved: int = 0
    distances: int = 0
    scanned: int = 0
    fresh: int = 0
    """Points whose earlier label was not known. They count as moved."""
    missed: np.ndarray = NOTHING
    """The audit's estimate, by safety."""
    utilities: np.ndarray = NOTHING
    """What removing each center would cost."""
    cut_sums: np.ndarray = NOTHING
    cut_weights: np.ndarray = NOTHING
    """See ``Cuts``."""
    margins: np.ndarray = NOTHING
    """See ``bidding``."""
    labels: tuple[np.ndarray, ...] = ()
    """Each shard's."""
    changes: SumChanges = SumChanges()
    """What a round's shards give in the place of the first four fields. The driver fills those."""
    lineage: int = 0
    """A random number for each time that a shard started afresh. While the shards' add up to the
    same, each shard's changes follow on from those that it gave before."""


class Change(NamedTuple):
    """From one pass to the next. A shard's state is stamped with the pass that it belongs to."""

    stamp: int
    previous: int | None = None
    motion: Motion | None = None
    recounted: np.ndarray = NOBODY
    """(k,) bool, or empty for none: the clusters whose whole sums are wanted, not changes."""


@dataclass(frozen=True, eq=False)
class Assign(Operation[Totals]):
    """A round: the reply says how the clusters' sums changed."""

    needs: ClassVar[int] = 0
    """The least size of list that the reply needs."""
    centers: Centers
    algorithm: Lloyd
    renewal: Renewal
    change: Change

    @property
    def reply_bytes(self) -> int:
        return self.centers.values.nbytes

    @property
    def work(self) -> int:
        return len(self.centers.values) if self.change.previous is None else 0

    def __call__(self, shard: Shard) -> Totals:
        size, change = self.algorithm.size, self.change
        if shard.transient:
            size = min(size, max(self.needs, self.renewal.scan.needs))
        state = shard.state(self._layout(len(shard.points), size))
        work = Work(shard, state, self.centers, size)
        if state.stamp != change.stamp:
            known = state.stamp is not None and state.stamp == change.previous
            state.begin()
            state["missed"].fill(0)
            if known:
                state["former"][:] = state["labels"]
                scanned = self.algorithm.advance(work, self.renewal, change.motion)
            else:
                state["former"].fill(-1)
                state["lineage"].fill(new_stamp())
                scanned = self.algorithm.start(work, self.renewal)
            state["labels"][:] = work.lists.ids[:, 0]
            moved = np.count_nonzero(state["labels"] != state["former"])
            state["counts"][:] = moved, work.distances, scanned, 0 if known else len(shard.points)
            state.commit(change.stamp)
        counts = dict(zip(_COUNTS, state["counts"].tolist(), strict=True))
        totals = Totals(**counts, missed=state["missed"].copy(), lineage=int(state["lineage"][0]))
        return self._reply(work, totals)

    def _layout(self, n: int, size: int) -> Layout:
        d = self.centers.values.shape[1]
        return {
            "ids": ((n, max(size, 1)), np.int32),
            "lower": ((n, max(size, 1)), np.float32),
            **dict.fromkeys(("upper", "outside", "edge", "age"), ((n,), np.float32)),
            **dict.fromkeys(("labels", "former"), ((n,), np.int32)),
            "counts": ((len(_COUNTS),), np.int64),
            "lineage": ((1,), np.int64),
            "missed": (SAFETY_FACTORS.shape, np.float64),
            **self.algorithm.layout(n, d),
        }

    def _reply(self, work: Work, totals: Totals) -> Totals:
        labels, former = work.state["labels"], work.state["former"]
        recounted, counted = self.change.recounted, labels != former
        if len(recounted):
            counted |= recounted[labels]
            former = np.where(recounted[former], np.int32(-1), former)
        which = np.flatnonzero(counted)
        moves = np.column_stack([former[which], labels[which]])
        frame, offsets = work.scanner.frame, self.centers.view.offsets
        return totals._replace(changes=sum_changes(work.points, frame, which, moves, offsets))


@dataclass(frozen=True, eq=False)
class Explore(Assign):
    """A round that also says where centers are least needed, and where most."""

    needs = 2
    cuts: Cuts

    @property
    def reply_bytes(self) -> int:
        return self.centers.values.nbytes + 2 * self.cuts.directions.nbytes

    def _reply(self, work: Work, totals: Totals) -> Totals:
        losses = work.points.weighted(work.margins())
        utilities = np.bincount(work.state["labels"], losses, work.scanner.k)
        sums, weights = self.cuts(work)
        totals = super()._reply(work, totals)
        return totals._replace(utilities=utilities, cut_sums=sums, cut_weights=weights)


@dataclass(frozen=True, eq=False)
class Measure(Assign):
    """The end of a fit: costs that are measured afresh, and no sums."""

    label: bool = False

    @property
    def reply_bytes(self) -> int:
        return 24 * len(self.centers.values)

    def _reply(self, work: Work, totals: Totals) -> Totals:
        labels, points = work.state["labels"], work.points
        squared = work.scanner.measure(points, work.lists.ids)
        weights, sizes, costs = totals_by_label(points, labels, squared, work.scanner.k)
        return totals._replace(
            weights=weights, sizes=sizes, costs=costs, labels=(labels.copy(),) if self.label else ()
        )


class Appraise(Measure):
    """The same with each center's utility, from lists that hold the true second nearest."""

    needs = 2

    def _reply(self, work: Work, totals: Totals) -> Totals:
        points, utilities = work.points, np.zeros(work.scanner.k)
        summing.appraise(points.packed, points.weights, work.scanner.frame, work.lists, utilities)
        return super()._reply(work, totals)._replace(utilities=utilities)


@dataclass(frozen=True, eq=False)
class Label(Operation[Totals]):
    """What ``Measure`` gives, for points that took no part in the rounds. It keeps no state."""

    nearest: Nearest
    label: bool

    def __call__(self, shard: Shard) -> Totals:
        labels, squared = self.nearest(shard.points)
        totals = totals_by_label(shard.points, labels, squared, self.nearest.k)
        return Totals(NOTHING, *totals, labels=(labels,) if self.label else ())
