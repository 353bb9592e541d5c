"""The passes that keep candidate lists: a plain round, and measuring the clusters.

``algorithms`` searches the lists, and ``renewal`` scans the points whose lists are stale.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.kernels import summing
from spark_ccl.kernels.search.candidate_lists import take_labels
from spark_ccl.shard import threads
from spark_ccl.shard.operation import Operation, Reply
from spark_ccl.shard.rounds.passes import Counts, LabelPass
from spark_ccl.shard.rounds.renewal import Renewal
from spark_ccl.shard.rounds.sums import SumChanges, totals_by_label
from spark_ccl.shard.rounds.work import ShardRound
from spark_ccl.shard.search.exact import NearestCenters
from spark_ccl.shard.shard import Shard


@dataclass(frozen=True, eq=False)
class _OnLists(LabelPass[Reply]):
    renewal: Renewal

    @property
    def multiply_adds(self) -> int:
        """In the first round, k: a full scan's."""
        return len(self.centers.values) if self.transition.previous is None else 0

    def _least_list_size(self) -> int:
        return self.renewal.scan.min_list_size

    def _label(self, work: ShardRound, known: bool) -> tuple[int, int]:
        ids, labels, former = work.lists.ids, work.state["labels"], work.state["former"]
        work.state["missed"].fill(0)
        if not known:
            scanned = self.algorithm.start(work, self.renewal)
        else:
            if self.transition.motion is None and work.size:
                threads.divided(lambda part: np.copyto(ids[part, 0], labels[part]), len(ids), 10)
            scanned = self.algorithm.advance(work, self.renewal, self.transition.motion)
        moved = threads.divided(
            lambda part: take_labels(ids[part], labels[part], former[part]), len(ids), 3
        )
        return sum(moved), scanned


class Assigned(NamedTuple):
    changes: SumChanges
    counts: Counts
    missed: np.ndarray
    """The audit's estimate of the cost that stale lists missed, for each of SAFETY_FACTORS."""


class Assign(_OnLists[Assigned]):
    """A plain round."""

    def _reply(self, work: ShardRound, counts: Counts) -> Assigned:
        return Assigned(self._changes(work), counts, work.state["missed"].copy())


class Measured(NamedTuple):
    """Each cluster's weight, size and cost, as (k,) float64."""

    weights: np.ndarray
    sizes: np.ndarray
    costs: np.ndarray
    labels: tuple[np.ndarray, ...] = ()
    """Each shard's labels, if they were asked for."""
    counts: Counts = Counts()


@dataclass(frozen=True, eq=False)
class Measure(_OnLists[Measured]):
    """The end of a fit."""

    label: bool

    @property
    def reply_bytes(self) -> int:
        return 24 * len(self.centers.values)

    def _reply(self, work: ShardRound, counts: Counts) -> Measured:
        labels = (work.state["labels"].copy(),) if self.label else ()
        return Measured(*_totals(work), labels, counts)


class RemovalCosts(NamedTuple):
    weights: np.ndarray
    costs: np.ndarray
    removal_costs: np.ndarray
    counts: Counts


class MeasureRemovalCosts(_OnLists[RemovalCosts]):
    """The renewal must leave each point's true second nearest in its list."""

    @property
    def reply_bytes(self) -> int:
        return 24 * len(self.centers.values)

    def _least_list_size(self) -> int:
        return max(super()._least_list_size(), 2)

    def _reply(self, work: ShardRound, counts: Counts) -> RemovalCosts:
        points, margins = work.points, np.empty(len(work.points))
        given = points.packed, work.scanner.codebook, work.lists
        threads.divided(
            lambda part: summing.measure_margins(*given, part.start, part.stop, margins),
            len(points),
            30 + 2 * points.row_values * threads.PER_VALUE,
        )
        weights, _, costs = _totals(work)
        removal_costs = np.bincount(work.state["labels"], points.weighted(margins), len(costs))
        return RemovalCosts(weights, costs, removal_costs, counts)


def _totals(work: ShardRound) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    labels = work.state["labels"]
    squared = work.scanner.measure(work.points, labels.reshape(-1, 1))
    return totals_by_label(work.points, labels, squared, work.scanner.k)


@dataclass(frozen=True, eq=False)
class Label(Operation[Measured]):
    """What ``Measure`` gives, for points that took no part in the rounds. It keeps no state."""

    nearest: NearestCenters
    label: bool

    def __call__(self, shard: Shard) -> Measured:
        labels, squared = self.nearest(shard.points)
        totals = totals_by_label(shard.points, labels, squared, self.nearest.k)
        return Measured(*totals, (labels,) if self.label else ())
