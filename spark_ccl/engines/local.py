"""The in-process engine: a shard and a thread for each core. Kernels release the GIL."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from spark_ccl.engines import machine
from spark_ccl.engines.engine import Limit
from spark_ccl.shard.census import Census
from spark_ccl.shard.operation import Operation, Reply, merged
from spark_ccl.shard.points import Points
from spark_ccl.shard.shard import Shard

_LEAST_ROWS = 4000
"""Fewer rows than this are not worth a thread's wake-up."""
_MOST_ROWS = 1 << 30


class LocalEngine:
    def __init__(self, points: Points, shards: int | None = None) -> None:
        n = len(points)
        count = shards or max(min(machine.cores(), n // _LEAST_ROWS), n // _MOST_ROWS + 1)
        cuts = sorted({n * part // count for part in range(count + 1)})
        self.census = Census.of(points)
        self.shards = [Shard(points[start:stop]) for start, stop in pairwise(cuts)]
        self._threads = ThreadPoolExecutor(max(len(self.shards) - 1, 1), "spark_ccl")
        self.memory = machine.memory()
        self.limit = Limit(self.memory, "use a machine with more memory")

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        others = [self._threads.submit(operation, shard) for shard in self.shards[1:]]
        return merged([operation(self.shards[0]), *(other.result() for other in others)])

    def __enter__(self) -> LocalEngine:
        return self

    def __exit__(self, *error: object) -> None:
        self._threads.shutdown()
