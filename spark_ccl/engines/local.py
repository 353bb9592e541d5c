"""The in-process engine: all the points as one shard, on which all threads work together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Self

import numpy as np

from spark_ccl.engines import machine
from spark_ccl.engines.engine import MessageLimit
from spark_ccl.engines.sample import Sample, SummarizeKeys
from spark_ccl.shard.data.points import Points, concatenated
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.operation import DivisibleWork, Operation, Reply, sum_replies
from spark_ccl.shard.shard import Shard

_MOST_ROWS = 1 << 30
"""Kernels number a shard's rows, and their moves, in 32 bits."""


class InProcessEngine(ABC):
    """The base of the engines that run in this process, whether shards are in memory or on disk."""

    info: DataInfo
    whole: DataInfo

    def __init__(self) -> None:
        self.memory = machine.memory()
        self.limit = MessageLimit(self.memory, "use a machine with more memory")

    @property
    def is_sampled(self) -> bool:
        return self.info.rows < self.whole.rows

    @abstractmethod
    def run(self, operation: Operation[Reply], description: str = "") -> Reply: ...

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        return self.run(operation, description)

    def divide(self, work: DivisibleWork[Reply], description: str = "") -> Reply:
        return work(0, 1)

    def regroup(  # noqa: B027  (doing nothing is the whole of it)
        self, clusters: int, regions: Callable[[], Callable[[Points], np.ndarray]]
    ) -> None:
        """Does nothing: regrouping pays only where many tasks each hold few rows of a cluster."""

    def file(self, uri: str) -> None:
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:  # noqa: B027
        """Release the shards, if they are more than memory."""


class LocalEngine(InProcessEngine):
    """For points that are in memory, or mapped into it as one array."""

    def __init__(
        self, points: Points, shards: int = 1, sample: int | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.info = self.whole = DataInfo.of(points)
        self.shards = self._all = _as_shards(points, shards)
        if sample is not None and sample < len(points):
            chosen = Sample.of(self.run(SummarizeKeys(seed)), sample, seed)
            held = concatenated(list(map(chosen, self._all))) if chosen else points
            if len(held) < len(points):
                self.info, self.shards = DataInfo.of(held), _as_shards(held, shards)
                self._all = [Shard(shard.points, transient=True) for shard in self._all]

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        return sum_replies(map(operation, self.shards))

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        return sum_replies(map(operation, self._all))


def _as_shards(points: Points, least: int) -> list[Shard]:
    n = len(points)
    count = max(least, n // _MOST_ROWS + 1)
    cuts = sorted({n * part // count for part in range(count + 1)})
    return [Shard(points[start:stop]) for start, stop in pairwise(cuts)]
