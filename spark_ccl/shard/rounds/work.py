"""What every step of a round works on: the centers, and one shard's points and state."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.layout import Lists, Motion
from spark_ccl.kernels.search.candidate_lists import search_lists
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import aligned
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.shard import Shard, State

NEVER = -1.0
"""The safety factor with which no list is ever stale: see ``Renewal.safety``."""


class ShardRound:
    """One round on one shard, with a count of the distances that it has computed."""

    def __init__(self, shard: Shard, state: State, centers: Centers, size: int) -> None:
        self.shard, self.points, self.state, self.centers = shard, shard.points, state, centers
        self.exact = centers.search(self.points.sparse)
        self.scanner = self.exact.scanner
        self.size = size
        """Centers in a list. With 0, the lists hold only each point's own center."""
        self.lists = lists_of(state)
        self.distances = 0

    def search_lists(
        self, motion: Motion, prune: bool, stays: np.ndarray, safety: float, costly: float
    ) -> np.ndarray:
        """Move each point to the nearest center in its list, and return those whose lists are
        stale.

        For the arguments, see ``kernels.search.candidate_lists``.
        """
        given = self.points.packed, self.scanner.codebook, motion, self.lists, prune, stays, safety
        costly *= self.centers.transform.scale

        def search(part: slice) -> tuple[np.ndarray, int]:
            stale = np.empty(part.stop - part.start + 1, np.int32)
            scratch = aligned((1, self.scanner.width)), np.empty(self.size + 1, np.int32), stale
            count, distances = search_lists(*given, costly, part.start, part.stop, *scratch)
            return stale[:count], distances

        measured = 0.3 if prune else self.size / 4
        each = self.size + measured * self.points.row_values * threads.PER_VALUE
        stale, distances = zip(*threads.divided(search, len(self.points), each), strict=True)
        self.distances += sum(distances)
        return np.concatenate(stale)

    def true_labels(self, which: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The nearest centers of the points ``which``. ``guesses`` are near ones, or empty."""
        labels = self.exact.labels(self.points, which, guesses)
        self.distances += int(len(which) * self.scanner.k * self.exact.work_fraction)
        return labels


def lists_of(state: State) -> Lists:
    return Lists(*(state[name] for name in Lists._fields))
