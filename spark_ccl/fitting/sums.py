"""The sums of every cluster, kept on the driver from the changes that the shards report."""

from __future__ import annotations

import numpy as np

from spark_ccl.fitting.centers import by_centers
from spark_ccl.kernels import summing
from spark_ccl.shard.arrays import EMPTY_MASK, read_only
from spark_ccl.shard.rounds.sums import SumChanges, zero_sums


class RunningSums:
    """Each method returns the clusters whose sums have lost too many digits, and must be recounted
    from the points: (k,) bool, or empty for none.
    """

    def __init__(self, k: int, d: int) -> None:
        self.sums = zero_sums(k, d)
        self._past = np.zeros((k, 3))

    def move_to(self, centers: np.ndarray) -> np.ndarray:
        """Restate the costs for new centers, before a pass."""
        return self._restate(centers, moved=True)

    def add(self, centers: np.ndarray, changes: SumChanges, recounted: np.ndarray) -> np.ndarray:
        """Apply a pass's ``changes``, which are whole sums for the ``recounted`` clusters."""
        if len(recounted):
            given = recounted, self.sums, self._past
            by_centers(lambda part: summing.clear(*given, part.start, part.stop), centers)
        changes.add_to(self.sums)
        return self._restate(centers, moved=False)

    def _restate(self, centers: np.ndarray, moved: bool) -> np.ndarray:
        given, lost = (
            (read_only(centers), self.sums, self._past, moved),
            np.empty(len(centers), "?"),
        )
        counts = by_centers(
            lambda part: summing.restate_costs(*given, part.start, part.stop, lost), centers
        )
        return lost if any(counts) else EMPTY_MASK
