"""What a shard's points add to the sums of their clusters.

A shard keeps no sums. It says how they changed, from the points that moved, and the driver keeps
the totals. So its work and its reply grow with its own rows, however many clusters there are.

Where coordinates dwarf the distances between points, as a column of timestamps does, plain sums
would lose the digits that matter. ``Float32Transform.sum_offsets`` then asks for sums of the
points' offsets from their center. Those change with the center, so all are taken anew in every
round.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_ccl.kernels import summing
from spark_ccl.kernels.layout import Codebook, Sums
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import read_only
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.search.scanner import by_cluster, by_whole_clusters

_CACHED_VALUES = 1 << 16
"""Past this k x d, centers and sums do not fit the cache, so moves are sorted by cluster first."""


def zero_sums(k: int, d: int) -> Sums:
    return Sums(np.zeros((k, d)), np.zeros(k), np.zeros(k), np.zeros(k))


class _Part(NamedTuple):
    clusters: np.ndarray
    """(m,) int32, rising."""
    sums: Sums
    """A row for each of those."""

    def rows(self, which: slice | np.ndarray) -> _Part:
        return _Part(self.clusters[which], Sums(*(each[which] for each in self.sums)))


@dataclass(frozen=True, eq=False)
class SumChanges:
    """Amounts to add to the sums of some of k clusters.

    ``a + b`` may write into the arrays of ``a``.
    """

    k: int = 0
    parts: tuple[_Part, ...] = ()

    def __add__(self, other: SumChanges) -> SumChanges:
        both = SumChanges(max(self.k, other.k), self.parts + other.parts)
        return both._joined() if both._rows > 2 * both.k else both

    def add_to(self, totals: Sums) -> Sums:
        def add(part: _Part, rows: slice) -> None:
            sums = Sums(*(read_only(each[rows]) for each in part.sums))
            summing.add_into(sums, read_only(part.clusters[rows]), totals)

        each = 2 * totals.sums.shape[1] * threads.PER_VALUE
        for part in self.parts:
            threads.divided(partial(add, part), len(part.clusters), each)
        return totals

    def only(self, kept: np.ndarray) -> SumChanges:
        """The changes to the clusters that ``kept`` (k,) bool marks."""
        return SumChanges(self.k, tuple(part.rows(kept[part.clusters]) for part in self.parts))

    def by_range(self, step: int) -> Iterator[SumChanges]:
        """The changes to the first ``step`` clusters, to the next ``step``, and so on up to k."""
        for first in range(0, self.k, step):
            runs = (
                slice(*each.clusters.searchsorted([first, first + step])) for each in self.parts
            )
            yield SumChanges(self.k, tuple(map(_Part.rows, self.parts, runs)))

    @property
    def _rows(self) -> int:
        return sum(len(part.clusters) for part in self.parts)

    def _joined(self) -> SumChanges:
        """These changes as one part, which names each cluster once."""
        if len(self.parts) < 2:
            return self
        clusters, slots = _numbered(self.k, *(part.clusters for part in self.parts))
        first, *others = self.parts
        if len(first.clusters) < len(clusters) or not first.sums.sums.flags.writeable:
            first = _Part(clusters, zero_sums(len(clusters), first.sums.sums.shape[1]))
            others = list(self.parts)
        renumbered = tuple(_Part(slots[part.clusters], part.sums) for part in others)
        SumChanges(self.k, renumbered).add_to(first.sums)
        return SumChanges(self.k, (first,))

    def __reduce__(self) -> tuple[object, ...]:
        # Joining may write into the first part, so this object must take the joined form too.
        object.__setattr__(self, "parts", self._joined().parts)
        return SumChanges, (self.k, self.parts)


def _numbered(k: int, *named: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct clusters in these arrays, rising, and (k,) each one's place among them."""
    present = np.zeros(k, bool)
    for clusters in named:
        present[clusters] = True
    return np.flatnonzero(present).astype(np.int32), np.cumsum(present, dtype=np.int32) - 1


def sum_changes(
    points: Points,
    codebook: Codebook,
    labels: np.ndarray,
    former: np.ndarray,
    recounted: np.ndarray,
    offsets: bool,
) -> SumChanges:
    """From the points' clusters now and before, or -1 for none: see ``summing.list_moves``."""
    (k, d), rows, recounted = codebook.centers.shape, points.packed, read_only(recounted)

    def listed(part: slice) -> np.ndarray:
        moves = np.empty((2 * (part.stop - part.start), 2), np.int32)
        return moves[: summing.list_moves(labels, former, recounted, part.start, part.stop, moves)]

    moves = np.concatenate(threads.divided(listed, len(points), 3))
    order, each = np.arange(len(moves), dtype=np.int32), 20 + points.row_values * threads.PER_VALUE

    def added(part: slice, slots: np.ndarray, sums: Sums) -> Sums:
        summing.add_moves(rows, points.weights, codebook, moves, order[part], slots, offsets, sums)
        return sums

    if k * d <= _CACHED_VALUES:
        # Threads take runs of points, and each run has sums of its own.
        every = np.arange(k, dtype=np.int32)
        sums, *others = threads.divided(
            lambda part: added(part, every, zero_sums(k, d)), len(moves), each, 16 * k, fixed=True
        )
        for other in others:
            for total, more in zip(sums, other, strict=True):
                total += more
        return SumChanges(k, (_Part(every, sums),))
    # Threads take clusters, so each sum is written by one thread, in the order of the points.
    order, starts = by_cluster(order, moves, k)
    present = starts[1:] > starts[:-1]
    clusters, slots = np.flatnonzero(present).astype(np.int32), present.cumsum(dtype=np.int32) - 1
    starts = np.append(starts[clusters], len(moves))
    sums = Sums(np.empty((len(clusters), d)), *np.zeros((3, len(clusters))))

    def add_clusters(run: slice) -> None:
        sums.sums[run] = 0
        added(slice(starts[run.start], starts[run.stop]), slots, sums)

    by_whole_clusters(add_clusters, starts, each + sums.sums.size / max(len(moves), 1))
    return SumChanges(k, (_Part(clusters, sums),))


def whole_sums(points: Points, codebook: Codebook, labels: np.ndarray, offsets: bool) -> SumChanges:
    """The sums of each cluster's points, or of their ``offsets`` from its center."""
    everything = np.ones(len(codebook.centers), bool)
    return sum_changes(points, codebook, labels, labels, everything, offsets)


def totals_by_label(
    points: Points, labels: np.ndarray, squared: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's weight, size and cost."""
    sizes = np.bincount(labels, minlength=k).astype(np.float64)
    weights = np.bincount(labels, points.weights, k) if len(points.weights) else sizes.copy()
    return weights, sizes, np.bincount(labels, points.weighted(squared), k)
