"""All that fitting knows about where the points are."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from spark_ccl.shard.data.points import Points
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.operation import DivisibleWork, Operation, Reply
from spark_ccl.storage.atomic import AtomicFile

RegionOf = Callable[[Points], np.ndarray]
"""Numbers each point's region, as int32. Regions with near numbers lie near each other."""


def is_on_spark(points: object) -> bool:
    """Whether this is a DataFrame of Spark or of Spark Connect, without importing either."""
    return hasattr(type(points), "mapInArrow")


class MessageLimit(NamedTuple):
    """The size of the largest operation or reply that can be delivered."""

    bytes: int
    way_out: str
    """What an error message tells the user to do about it."""


class Engine(Protocol):
    """Holds the points as shards, and runs operations on them: see ``local`` and ``spark.engine``.

    A ``description`` names the pass in Spark's UI.
    """

    info: DataInfo
    """Describes the rows that the shards hold."""
    whole: DataInfo
    """Describes all the input's rows. That is the same as ``info`` unless the engine is sampled."""
    memory: int
    """The bytes of memory of the machines that hold the shards."""
    limit: MessageLimit

    @property
    def is_sampled(self) -> bool:
        """Whether the shards hold only a sample of the input's rows."""

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        """Run the operation on every shard, and add up the replies."""

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        """Like ``run``, but on all the input's rows. The operation must need no earlier state."""

    def divide(self, work: DivisibleWork[Reply], description: str = "") -> Reply:
        """Run a part of the work on each core, and add up the replies."""

    def regroup(self, clusters: int, regions: Callable[[], RegionOf]) -> None:
        """Put rows that lie near each other in the same shard, if that would speed up the rounds.

        ``regions`` is called only then. No result changes, but the shards may lose their state.
        """

    def file(self, uri: str) -> AtomicFile | None:
        """A file on one of the cluster's file systems. None if there is no cluster."""
