"""Odds that pick out the points which no given center serves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_ccl.shard.sampling import Odds
from spark_ccl.shard.shard import Shard

_MOST_EXCESS = 100.0
"""Past this, a few outliers would take all the draws."""


@dataclass(frozen=True, eq=False)
class ExcessOdds(Odds):
    """Mass goes by the square of how much a point's squared distance exceeds the ``usual`` one.

    In many dimensions a missed group is only a little further away than the other points, so draws
    by squared distance seldom hit it. For the same reason, one of its points as a seed leaves the
    others almost as far as before. So only points that are nearest to the first batch have mass.
    """

    usual: float = 1.0

    def masses(self, shard: Shard) -> np.ndarray:
        owners, squared = self.cover.nearest(shard)
        excess = np.minimum(squared, (1 + _MOST_EXCESS) * self.usual) / self.usual - 1
        unserved = (owners < len(self.cover.batches[0].seeds)) & (excess > 0)
        return shard.points.weighted(np.where(unserved, excess**2, 0))
