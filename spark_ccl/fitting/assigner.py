"""The driver's half of an assignment: telling the shards how the centers moved."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import distances_between, neighbours
from spark_ccl.fitting.plan import Plan
from spark_ccl.kernels.layout import DOWN, UP, Motion
from spark_ccl.shard.assign import Assign, Renewal, Totals
from spark_ccl.shard.operation import new_stamp
from spark_ccl.shard.scanner import View

_FAST = 64
"""At most this many centers, and one in eight, count as fast."""
_TINY = np.float32(1e-37)


class Assigner:
    """Assigns the points to one set of k centers after another, carrying their lists along."""

    def __init__(self, engine: Engine, plan: Plan, seeds: np.ndarray) -> None:
        self.engine, self.plan, self.k = engine, plan, len(seeds)
        self.view = View.around(seeds, engine.census.peak, engine.census.sparse)
        self._seeds = seeds
        self._centers: np.ndarray | None = None
        self._stamp: int | None = None

    def assign(
        self,
        centers: np.ndarray,
        renewal: Renewal,
        description: str,
        *,
        settle: bool = False,
        appraise: bool = False,
        label: bool = False,
    ) -> Totals:
        method, stamp = self.plan.method, new_stamp()
        motion = origin = None
        if self._centers is not None:
            motion = self._motion(self._centers, centers, renewal.nearby)
        if self.plan.ccl == "static" and not settle and centers is not self._seeds:
            since = self._motion(self._seeds, centers, nearby=False)
            origin = Assign(self._seeds, self.view, method, Renewal(), stamp, motion=since)
        operation = Assign(centers, self.view, method, renewal, stamp, self._stamp, motion, origin)
        operation = replace(operation, settle=settle, appraise=appraise, label=label)
        totals = self.engine.run(operation, description)
        self._centers, self._stamp = centers, stamp
        return totals

    def _motion(self, old: np.ndarray, new: np.ndarray, nearby: bool) -> Motion:
        moves = distances_between(old, new)
        drift = (moves * self.view.scale).astype(np.float32) * UP + _TINY * (moves > 0)
        furthest, fast = drift.max(), min(_FAST, len(new) // 8)
        if not (nearby and fast):
            return Motion(drift, furthest, furthest, np.zeros_like(drift))
        order = np.argpartition(-drift, fast)
        slow = drift[order[fast]]
        movers = order[:fast][drift[order[:fast]] > slow]
        gaps = np.full(len(new), math.inf)
        if len(movers):
            gaps = np.sqrt(neighbours(new, new[movers], 1)[1][:, 0])
        return Motion(drift, furthest, slow, (gaps * self.view.scale).astype(np.float32) * DOWN)
