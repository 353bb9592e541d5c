"""Telling, from the draws of a seeding, whether it may have missed groups of points."""

from __future__ import annotations

import math

from spark_ccl.fitting.drawing import Draw
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.sampling import Cover, Odds

_SHARP, _SHARP_FOR_DESCENT = 0.85, 0.8
"""A batch of seeds cuts the cost sharply if it leaves less than this fraction of what it would on
evenly spread points. A descent mends more by itself. Embeddings leave 0.84 or more."""
_FAR, _FAR_COST = 4.0, 0.01
"""A point is far at this many times the mean squared distance to a seed. Far points matter if they
hold this fraction of the cost."""


class Evidence:
    """Follows the cost as batches of seeds are added."""

    def __init__(self, info: DataInfo, for_descent: bool = False) -> None:
        self._sharp = _SHARP_FOR_DESCENT if for_descent else _SHARP
        self._info, self._cost, self._seeds = info, math.inf, 0
        self.may_have_missed = True
        """Until two costs show otherwise."""

    @property
    def far(self) -> float:
        """The squared distance past which a point is far, by the last cost."""
        return _FAR * self._cost / self._info.weight

    def odds(self, cover: Cover) -> Odds:
        """Those of a draw by squared distance, which also measures the cost of far points."""
        return Odds(cover, far=self.far)

    def observe_draw(self, odds: Odds, drawn: Draw) -> None:
        if odds.cover.batches:
            self.observe(len(odds.cover), drawn.total, drawn.far_cost)

    def observe(self, seeds: int, cost: float, far_cost: float = 0.0) -> None:
        """So many seeds leave this cost."""
        # On evenly spread points, the cost falls as the number of seeds to the power -2 / d.
        even = self._cost * (self._seeds / seeds) ** (2 / self._info.dimensions)
        self.may_have_missed = not cost >= self._sharp * even or far_cost > _FAR_COST * cost
        self._cost, self._seeds = cost, seeds
