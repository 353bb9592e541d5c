"""The passes that keep no candidate lists, but scan every point: the rounds of a descent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.kernels import cutting
from spark_ccl.kernels.layout import PackedRows
from spark_ccl.kernels.search.graph_scan import Choices
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import aligned
from spark_ccl.shard.data.points import all_indices
from spark_ccl.shard.grouping import by_cluster
from spark_ccl.shard.operation import Reply
from spark_ccl.shard.rounds.passes import Counts, LabelPass
from spark_ccl.shard.rounds.sums import SumChanges
from spark_ccl.shard.rounds.work import ShardRound
from spark_ccl.shard.search.graph import Neighbours
from spark_ccl.shard.search.ivf import InvertedFile
from spark_ccl.shard.search.scanner import new_lists

_UNKNOWN_MARGIN = 1e190
"""The margin of a point that is too far out for float32, and must keep its center."""


@dataclass(frozen=True, eq=False)
class Relabel(LabelPass[Reply]):
    neighbours: Neighbours | None
    """What each point is measured against. None for all centers."""
    ivf: InvertedFile | None
    """Gives a first label to a point that has none. Without it, an exact search does."""

    def _label(self, work: ShardRound, known: bool) -> tuple[int, int]:
        points, scanner, labels = work.points, work.scanner, work.state["labels"]
        work.state["former"][:] = labels
        left, choices = all_indices(points), Choices(labels, self._margins_in(work))
        if self.neighbours:
            if not known:
                self._give_first_labels(work)
            left = self.neighbours.scan(scanner, points, left, choices, fresh=not known)
            work.distances += len(points) * self.neighbours.graph.shape[1]
        if len(left):
            lists = new_lists(len(points), 2)
            work.distances += scanner.scan(points, left, lists)
            labels[left], first, second = (
                lists.ids[left, 0],
                lists.upper[left],
                lists.lower[left, 1],
            )
            if len(choices.margins):
                margins = np.maximum((second - first) * (second + first), 0)
                choices.margins[left] = np.where(first < np.inf, margins, np.inf)
        return int(np.count_nonzero(labels != work.state["former"])), len(points)

    def _give_first_labels(self, work: ShardRound) -> None:
        points, labels, left = work.points, work.state["labels"], all_indices(work.points)
        if self.ivf:
            ids, distances = self.ivf.label(points, work.scanner, self.centers.transform)
            labels[:], left = ids[:, 0], left[work.scanner.measure(points, ids) > self.ivf.far]
            work.distances += distances
        labels[left] = work.true_labels(left, left[:0])

    def _margins_in(self, work: ShardRound) -> np.ndarray:
        """Where the state keeps the margins. With no lists, the array of their ages is free."""
        return work.state["age"]

    def _margins(self, work: ShardRound) -> np.ndarray:
        """What each point would pay more at its second choice."""
        margins = self._margins_in(work).astype(np.float64)
        margins /= self.centers.transform.scale**2
        return np.minimum(margins, _UNKNOWN_MARGIN, out=margins)

    def _removal_costs(self, work: ShardRound, margins: np.ndarray) -> np.ndarray:
        return np.bincount(work.state["labels"], work.points.weighted(margins), work.scanner.k)


class Descended(NamedTuple):
    changes: SumChanges
    counts: Counts


class Descend(Relabel[Descended]):
    def _margins_in(self, work: ShardRound) -> np.ndarray:
        return np.empty(0, np.float32)

    def _reply(self, work: ShardRound, counts: Counts) -> Descended:
        return Descended(self._changes(work), counts)


class Cuts(NamedTuple):
    """A point x of clusters[c] is beyond its cut if (x - center) · directions[c] > levels[c]."""

    clusters: np.ndarray
    """(m,) int32"""
    directions: np.ndarray
    """(m, d) int8"""
    levels: np.ndarray
    """(m,) float64"""


class Cut(NamedTuple):
    changes: SumChanges
    counts: Counts
    removal_costs: np.ndarray
    sums: np.ndarray
    weights: np.ndarray
    """The sums (m, d) and weights (m,) of the points beyond each cut. The sums are of offsets from
    the center if the round's other sums are.
    """


@dataclass(frozen=True, eq=False)
class DescendAndCut(Relabel[Cut]):
    """Also measures what removing each center would cost, and what some splits would save."""

    cuts: Cuts

    @property
    def reply_bytes(self) -> int:
        return self.centers.values.nbytes + 2 * self.cuts.directions.nbytes

    def _reply(self, work: ShardRound, counts: Counts) -> Cut:
        points, scanner, (m, d) = work.points, work.scanner, self.cuts.directions.shape
        rows, labels = points.packed, work.state["labels"].reshape(-1, 1)
        assert isinstance(rows, PackedRows)
        members = by_cluster(all_indices(points), labels, scanner.k)
        sums, weights = np.empty((m, d)), np.zeros(m)

        def cut(part: slice) -> None:
            directions = aligned((len(sums[part]), scanner.width))
            directions[:, :d], sums[part] = self.cuts.directions[part], 0
            cutting.cut_clusters(
                rows,
                points.weights,
                *members,
                self.cuts.clusters[part],
                scanner.codebook,
                directions,
                self.cuts.levels[part] * scanner.codebook.scale,
                self.centers.transform.sum_offsets,
                aligned((1, scanner.width)),
                sums[part],
                weights[part],
            )

        threads.divided(cut, m, (2 + len(points) / scanner.k) * d * threads.PER_VALUE)
        removal_costs = self._removal_costs(work, self._margins(work))
        return Cut(self._changes(work), counts, removal_costs, sums, weights)
