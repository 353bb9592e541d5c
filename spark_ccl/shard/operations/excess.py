"""Sampling weights that favour points which are unusually far from every given center."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_ccl.shard.operations.sampling import SamplingWeights

_MOST_EXCESS = 100.0
"""The excess is capped at this, or a few outliers would take all the draws."""


@dataclass(frozen=True, eq=False)
class ExcessWeights(SamplingWeights):
    """A point's mass is the square of its *excess*: its squared distance over ``usual``, less 1.

    In many dimensions a missed group is only a little further away than the other points, so draws
    by squared distance seldom hit it. For the same reason, one of its points as a seed leaves the
    others almost as far as before, and they would be drawn again. So a point has mass only while
    its nearest seed is in the first batch, which holds the given centers.
    """

    usual: float = 1.0

    def masses(self, owners: np.ndarray, squared: np.ndarray, hashes: np.ndarray) -> np.ndarray:
        excess = np.minimum(squared, (1 + _MOST_EXCESS) * self.usual) / self.usual - 1
        unserved = (owners < len(self.seed_set.batches[0].seeds)) & (excess > 0)
        return np.where(unserved, excess**2, 0)
