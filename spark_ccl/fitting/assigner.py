"""The driver's half of an assignment: telling the shards how the centers moved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import (
    distances_between,
    means_of,
    needs_offsets,
    neighbours,
    typical_gap,
)
from spark_ccl.fitting.prior import Anchors, Prior
from spark_ccl.fitting.sums import RunningSums
from spark_ccl.kernels.layout import DOWN, FAR, UP, Motion
from spark_ccl.shard.algorithms import Lloyd
from spark_ccl.shard.assign import Assign, Change, Totals
from spark_ccl.shard.operation import new_stamp
from spark_ccl.shard.renewal import Renewal, TriangleScan
from spark_ccl.shard.scanner import View
from spark_ccl.shard.sums import SumChanges
from spark_ccl.shard.work import NOBODY, Centers

_FAST = 64
"""At most this many centers, and one in eight, count as fast."""
_TINY = np.float32(1e-37)


class Assigner:
    """Assigns the points to one set of k centers after another, carrying their lists along."""

    def __init__(
        self,
        engine: Engine,
        algorithm: Lloyd,
        seeds: np.ndarray,
        cosine: bool,
        prior: Prior | None = None,
    ) -> None:
        self.engine, self.algorithm, self.k, self.cosine = engine, algorithm, len(seeds), cosine
        self._anchors = Anchors.of(prior, seeds, cosine) if prior else None
        self.view = View.around(seeds, engine.info.peak, engine.info.sparse)
        self.adapt(typical_gap(seeds))
        self.prices: np.ndarray | None = None
        self._listed: np.ndarray | None = None
        """The centers that the shards' bounds are for."""
        self._last: tuple[Centers, Lloyd, Renewal, Change] | None = None
        self._sums = RunningSums(*seeds.shape)
        self._lineage: int | None = None
        """That of the shards whose labels the sums are for. None while they are out of date."""

    def assign(
        self,
        centers: np.ndarray,
        renewal: Renewal,
        description: str,
        kind: Callable[..., Assign] = Assign,
    ) -> Totals:
        """One pass of this ``kind``. The ``sums`` of its totals hold until the next pass."""
        motion = None
        if self._listed is not None:
            motion = self.motion(self._listed, centers, isinstance(renewal.scan, TriangleScan))
        change = Change(new_stamp(), self._last[-1].stamp if self._last else None, motion)
        self._last = Centers(centers, self.view, self.prices), self.algorithm, renewal, change
        self._listed = centers
        afresh = self._lineage is None or self.view.offsets
        recounted = np.ones(self.k, bool) if afresh else self._sums.move_to(centers)
        totals = self.repeat(description, kind, recounted if recounted.any() else NOBODY)
        if not totals.changes.parts:
            self._lineage = None
            return totals
        self._follow(centers, totals, recounted, description)
        sums, weights, sizes, costs = self._sums.sums
        totals = totals._replace(
            sums=sums,
            weights=weights.copy(),
            sizes=sizes.copy(),
            costs=costs.copy(),
            changes=SumChanges(),
        )
        return (
            self._anchors.added_to(totals, centers, self.view.offsets) if self._anchors else totals
        )

    def _follow(
        self, centers: np.ndarray, reply: Totals, recounted: np.ndarray, description: str
    ) -> None:
        """Bring the sums up to the last pass. Those that cannot be trusted are recounted."""
        everything, sums, take = np.ones(self.k, bool), self._sums, self._sums.add
        while True:
            if recounted.all() or reply.fresh == self.engine.info.rows:
                sums.add(centers, reply.changes, everything)
                break
            if reply.lineage == self._lineage:
                take(centers, reply.changes, recounted)
                recounted, take = sums.collapsed(centers), sums.replace
                if not recounted.any():
                    break
            else:
                # A shard lost its labels, so what it added to the sums before is not known.
                recounted = everything
            reply = self.repeat(f"{description}: recount", Assign, recounted)
        self._lineage = reply.lineage

    def means(self, centers: np.ndarray, totals: Totals, stride: float = 1.0) -> np.ndarray:
        """The next centers: ``stride`` times the way from these to the means of their clusters."""
        return self.held(means_of(centers, totals, self.view.offsets, self.cosine, stride))

    def held(self, centers: np.ndarray) -> np.ndarray:
        """The same array, with any frozen centers put back in their places."""
        if self._anchors:
            self._anchors.hold(centers)
        return centers

    def repeat(
        self, description: str, kind: Callable[..., Assign], recounted: np.ndarray = NOBODY
    ) -> Totals:
        """The shards' reply of this ``kind`` for the last pass, which they do not run again."""
        assert self._last
        *arguments, change = self._last
        return self.engine.run(kind(*arguments, change._replace(recounted=recounted)), description)

    @property
    def has_labels(self) -> bool:
        return self._last is not None

    def forget_lists(self) -> None:
        """The next pass scans every point, starting from its label."""
        self._listed = None

    def forget_labels(self) -> None:
        """The next pass starts afresh."""
        self._listed = self._last = None

    def adapt(self, squared: float) -> bool:
        """Keep the sums precise enough for such squared distances. True if that is a change."""
        if self.view.offsets or not needs_offsets(self.engine.info.peak, squared):
            return False
        self.view = replace(self.view, offsets=True)
        return True

    def motion(self, old: np.ndarray, new: np.ndarray, nearby: bool = False) -> Motion:
        """With ``nearby``, a few fast centers loosen the bounds only of the points around them."""
        moves = distances_between(old, new)
        # No clamped image can move as far as the cap, which keeps float32 finite.
        drift = np.minimum(moves * self.view.scale, 2.0**70).astype(np.float32) * UP + _TINY * (
            moves > 0
        )
        furthest, fast = drift.max(), min(_FAST, len(new) // 8)
        if not (nearby and fast):
            return Motion(drift, furthest, furthest, np.zeros_like(drift))
        order = np.argpartition(-drift, fast)
        slow = drift[order[fast]]
        movers = order[:fast][drift[order[:fast]] > slow]
        gaps = np.full(len(new), math.inf)
        if len(movers):
            gaps = np.sqrt(neighbours(new, new[movers], 1)[1][:, 0])
        gaps = np.minimum(gaps * self.view.scale, FAR).astype(np.float32)
        return Motion(drift, furthest, slow, gaps * DOWN)
