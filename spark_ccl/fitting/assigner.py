"""The driver's half of a round: sending the centers to the shards, and keeping the
clusters' sums.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import (
    distances_between,
    means_of,
    nearest_among,
    needs_offsets,
    typical_gap,
)
from spark_ccl.fitting.prior import Anchors, Prior
from spark_ccl.fitting.sums import RunningSums
from spark_ccl.kernels.layout import DOWN, FAR, UP, Motion, Sums
from spark_ccl.shard.operation import new_stamp
from spark_ccl.shard.operations.bidding import Bids
from spark_ccl.shard.rounds.algorithms import Lloyd
from spark_ccl.shard.rounds.assign import Assigned
from spark_ccl.shard.rounds.passes import LabelPass, Transition
from spark_ccl.shard.rounds.relabel import Cut, Descended
from spark_ccl.shard.rounds.renewal import Renewal, TriangleScan
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.transform import Float32Transform

R = TypeVar("R", bound=Assigned | Descended | Cut | Bids)
_FAST = 64
"""At most this many centers, and one in eight, are treated apart as having moved fast."""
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
        self.transform = Float32Transform.around(seeds, engine.info.peak, engine.info.sparse)
        self.raise_precision_for(typical_gap(seeds))
        self._stamp: int | None = None
        """That of the last pass."""
        self._listed: np.ndarray | None = None
        """The centers that the shards' lists are for. None if the last pass kept no lists."""
        self._sums = RunningSums(*seeds.shape)
        self._summed: tuple[int | None, int] = 0, 0
        """The stamp of the last pass that the running sums followed, and its epoch."""

    def next_pass(
        self, centers: np.ndarray, renewal: Renewal | None = None, prices: np.ndarray | None = None
    ) -> tuple[Centers, Lloyd, Transition]:
        """The fields of the next ``LabelPass``. Give the ``renewal`` of one that keeps lists."""
        motion = None
        if self._listed is not None and renewal and not renewal.every and self.algorithm.size:
            motion = self.motion(self._listed, centers, isinstance(renewal.scan, TriangleScan))
        transition = Transition(new_stamp(), self._stamp, motion)
        self._stamp, self._listed = transition.stamp, centers if renewal else None
        return Centers(centers, self.transform, prices), self.algorithm, transition

    def summed(self, operation: LabelPass[R], description: str) -> tuple[Sums, R]:
        """Run a round. Returns the clusters' sums, valid until the next round, and the reply."""
        sums, centers, transition = self._sums, operation.centers.values, operation.transition
        everything, (stamp, epoch) = np.ones(self.k, bool), self._summed

        def run(recounted: np.ndarray, description: str) -> R:
            asked = replace(operation, transition=transition._replace(recounted=recounted))
            return self.engine.run(asked if len(recounted) else operation, description)

        afresh = stamp != transition.previous or self.transform.sum_offsets
        lost = everything if afresh else sums.move_to(centers)
        first = reply = run(lost, description)
        changes = reply.changes
        # A recount asks the shards for whole sums again, and assigns no point anew.
        while not (lost is everything or reply.counts.fresh == self.engine.info.rows):
            if reply.counts.epoch != epoch:
                # A shard lost its labels, so what it added to the sums before is not known.
                lost = everything
            elif not len(lost := sums.add(centers, changes, lost)):
                break
            reply = run(lost, f"{description}: recount")
            changes = reply.changes.only(lost)
        else:
            sums.add(centers, reply.changes, everything)
        self._summed = transition.stamp, reply.counts.epoch
        if self._anchors:
            return self._anchors.added_to(sums.sums, centers, self.transform.sum_offsets), first
        return sums.sums, first

    def means(self, centers: np.ndarray, totals: Sums, stride: float = 1.0) -> np.ndarray:
        """The next centers: ``stride`` times the way from these to the means of their clusters."""
        return self.with_frozen_restored(
            means_of(centers, totals, self.transform.sum_offsets, self.cosine, stride)
        )

    def with_frozen_restored(self, centers: np.ndarray) -> np.ndarray:
        """The same array, with any frozen centers put back in their places."""
        if self._anchors:
            self._anchors.hold(centers)
        return centers

    @property
    def has_labels(self) -> bool:
        return self._stamp is not None

    def forget_labels(self) -> None:
        """The next pass starts afresh."""
        self._listed = self._stamp = None

    def raise_precision_for(self, squared: float) -> bool:
        """Switch to sums of offsets, if plain sums would blur such squared distances. True if it
        did.
        """
        if self.transform.sum_offsets or not needs_offsets(self.engine.info.peak, squared):
            return False
        self.transform = replace(self.transform, sum_offsets=True)
        return True

    def motion(self, old: np.ndarray, new: np.ndarray, separate_fast: bool = False) -> Motion:
        """How far the centers moved, by which the shards loosen their bounds.

        With ``separate_fast``, the few centers that moved most loosen the bounds only of points
        near them.
        """
        moves = distances_between(old, new)
        # No clamped image can move as far as the cap, which keeps float32 finite.
        scaled = np.minimum(moves * self.transform.scale, 2.0**70).astype(np.float32)
        drift = scaled * UP + _TINY * (moves > 0)
        furthest, fast = drift.max(), min(_FAST, len(new) // 8)
        if not (separate_fast and fast):
            return Motion(drift, furthest, furthest, np.zeros_like(drift))
        order = np.argpartition(-drift, fast)
        slow = drift[order[fast]]
        movers = order[:fast][drift[order[:fast]] > slow]
        gaps = np.full(len(new), math.inf)
        if len(movers):
            gaps = np.sqrt(nearest_among(new, new[movers], 1)[1][:, 0])
        gaps = np.minimum(gaps * self.transform.scale, FAR).astype(np.float32)
        return Motion(drift, furthest, slow, gaps * DOWN)
