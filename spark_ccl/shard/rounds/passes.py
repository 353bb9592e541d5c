"""What every pass that labels the points has in common: carrying a shard's state to the next.

There are two kinds. One searches candidate lists and renews them (``assign``), and the other keeps
no lists (``relabel``). They use one state, so either can follow the other.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.layout import Motion
from spark_ccl.shard.arrays import EMPTY_MASK
from spark_ccl.shard.operation import Operation, Reply, new_stamp
from spark_ccl.shard.rounds.algorithms import Lloyd
from spark_ccl.shard.rounds.audit import SAFETY_FACTORS
from spark_ccl.shard.rounds.sums import SumChanges, sum_changes
from spark_ccl.shard.rounds.work import ShardRound
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.shard import Layout, Shard


@dataclass(frozen=True)
class Counts:
    moved: int = 0
    distances: int = 0
    scanned: int = 0
    fresh: int = 0
    """Points whose earlier label was not known. They count as moved."""
    epoch: int = 0
    """A shard draws a random epoch whenever it starts without labels. While the shards' sum stays
    the same, a pass's changes to the sums follow on from those of the last.
    """

    def __add__(self, other: Counts) -> Counts:
        return Counts(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    @property
    def work(self) -> tuple[int, int, int]:
        """As a fit's history gives it."""
        return self.moved, self.distances, self.scanned


class Transition(NamedTuple):
    """What a shard needs to carry its state from the previous pass to this one."""

    stamp: int
    """A random id of this pass. A shard whose state has it already only replies."""
    previous: int | None = None
    """The stamp of the pass before. A state with any other stamp is of no use, and is made anew."""
    motion: Motion | None = None
    """How far the centers moved since that pass. None if its lists are not to be used."""
    recounted: np.ndarray = EMPTY_MASK
    """(k,) bool, or empty for none: the clusters whose whole sums are wanted, not changes."""


@dataclass(frozen=True, eq=False)
class LabelPass(Operation[Reply]):
    centers: Centers
    algorithm: Lloyd
    transition: Transition

    @property
    def reply_bytes(self) -> int:
        return self.centers.values.nbytes

    def __call__(self, shard: Shard) -> Reply:
        size, transition, n = self.algorithm.size, self.transition, len(shard.points)
        if shard.transient:
            size = min(size, self._least_list_size())
        state = shard.state(self._layout(n, size))
        work = ShardRound(shard, state, self.centers, size)
        if state.stamp != transition.stamp:
            known = state.stamp is not None and state.stamp == transition.previous
            state.begin()
            if not known:
                state["labels"].fill(-1)
                state["counts"][-1] = new_stamp()
            moved, scanned = self._label(work, known)
            state["counts"][:-1] = moved, work.distances, scanned, 0 if known else n
            state.commit(transition.stamp)
        return self._reply(work, Counts(*state["counts"].tolist()))

    def _least_list_size(self) -> int:
        """The shortest list that this pass can work with, where no later one will use it."""
        return 0

    @abstractmethod
    def _label(self, work: ShardRound, known: bool) -> tuple[int, int]:
        """Write the state's ``labels`` and ``former``. Returns the points moved and scanned.

        Unless the state is ``known``, it holds nothing but labels of -1.
        """

    @abstractmethod
    def _reply(self, work: ShardRound, counts: Counts) -> Reply:
        """From the state alone, so that a task that runs again gives the same reply."""

    def _changes(self, work: ShardRound) -> SumChanges:
        labels = work.state["labels"], work.state["former"], self.transition.recounted
        offsets = self.centers.transform.sum_offsets
        return sum_changes(work.points, work.scanner.codebook, *labels, offsets)

    def _layout(self, n: int, size: int) -> Layout:
        return {
            "ids": ((n, max(size, 1)), np.int32),
            "lower": ((n, max(size, 1)), np.float32),
            **dict.fromkeys(("upper", "outside", "edge", "age"), ((n,), np.float32)),
            **dict.fromkeys(("labels", "former"), ((n,), np.int32)),
            "counts": ((5,), np.int64),
            "missed": (SAFETY_FACTORS.shape, np.float64),
            **self.algorithm.layout(n, self.centers.values.shape[1]),
        }
