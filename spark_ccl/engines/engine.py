"""All that fitting knows about where the points are."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np

from spark_ccl.engines import machine
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.operation import Division, Operation, Reply, merged
from spark_ccl.shard.points import Points
from spark_ccl.storage.atomic import AtomicFile

RegionOf = Callable[[Points], np.ndarray]
"""Numbers each point's region, as int32. Regions with near numbers lie near each other."""


class Limit(NamedTuple):
    """The size of the largest operation or reply that can be delivered."""

    bytes: int
    way_out: str


class Engine(Protocol):
    info: DataInfo
    """Of the rows that the shards hold."""
    whole: DataInfo
    """Of all the input's rows. It is ``info`` itself unless a sample leaves some out."""
    memory: int
    """The bytes of memory of the machines that hold the shards."""
    limit: Limit

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        """Run the operation on every shard, and add up the replies."""

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        """The same for all the input's rows, with an operation that needs no earlier state."""

    def divide(self, work: Division[Reply], description: str = "") -> Reply:
        """Run a part of the work on each core, and add up the replies."""

    def regroup(self, clusters: int, regions: Callable[[], RegionOf]) -> None:
        """Hold near rows in the same shard, if that would speed up rounds among so many clusters.

        It changes no result, but the shards may lose their state.
        """

    def file(self, uri: str) -> AtomicFile | None:
        """A file on one of the cluster's file systems. None if there is no cluster."""


def on_this_machine(work: Division[Reply]) -> Reply:
    parts = machine.cores()
    with ThreadPoolExecutor(parts, "spark_ccl") as threads:
        return merged(threads.map(work, range(parts), [parts] * parts))
