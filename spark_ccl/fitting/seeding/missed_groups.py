"""Telling, from the draws of a seeding, whether it may have missed groups of points."""

from __future__ import annotations

import math

from spark_ccl.fitting.drawing import Draw
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.operations.sampling import SamplingWeights, SeedSet

_SHARP = 0.85
"""If a new batch of seeds leaves less than this fraction of the cost that it would on evenly spread
points, it has found groups that earlier batches missed, and more may remain.
"""
_STEEP = 0.4
"""A descent repairs more by itself. Before one, the cost must fall below that of evenly spread
points by the growth of the seeds to this power. On embeddings the power is 0.3 or less.
"""
_FAR, _FAR_COST = 4.0, 0.01
"""A point is far at this many times the mean squared distance to a seed. Far points matter if they
hold this fraction of the cost."""


class MissedGroupCheck:
    """Follows the cost as batches of seeds are added."""

    def __init__(self, info: DataInfo, for_descent: bool = False) -> None:
        self._info, self._for_descent, self._cost, self._seeds = info, for_descent, math.inf, 0
        self.found_groups = self.has_far_points = True
        """Whether the last batch lowered the cost sharply, and whether far points mattered then.
        Both are true until two costs show otherwise.
        """

    @property
    def may_have_missed(self) -> bool:
        return self.found_groups or self.has_far_points

    @property
    def far(self) -> float:
        """The squared distance past which a point is far, by the last cost."""
        return _FAR * self._cost / self._info.weight

    def sampling(self, seed_set: SeedSet) -> SamplingWeights:
        """The weights for a draw by squared distance, which also measures the cost of
        far points.
        """
        return SamplingWeights(seed_set, far=self.far)

    def observe_draw(self, sampling: SamplingWeights, drawn: Draw) -> None:
        if sampling.seed_set.batches:
            self.observe(len(sampling.seed_set), drawn.total, drawn.far_cost)

    def observe(self, seeds: int, cost: float, far_cost: float = 0.0) -> None:
        """Take note that this number of ``seeds`` leaves this ``cost``."""
        # On evenly spread points, the cost falls as the number of seeds to the power -2 / d.
        even = self._cost * (self._seeds / seeds) ** (2 / self._info.dimensions)
        sharp = (self._seeds / seeds) ** _STEEP if self._for_descent else _SHARP
        self.found_groups = not cost >= sharp * even
        self.has_far_points = far_cost > _FAR_COST * cost
        self._cost, self._seeds = cost, seeds
