"""A table on Spark as one side of a join, and the queries that join two."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.util import VersionUtils

from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.failures import explained
from spark_ccl.engines.spark.session import described, setting
from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import Matches
from spark_ccl.joining.reading import null_id, repeated_id
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.spark import tasks
from spark_ccl.joining.spark.regions import Regions

Reply = TypeVar("Reply")
_TASKS_PER_CORE = 3
_MERGED_MATCHES = 1 << 22
"""About the most matches that one task merges."""


@dataclass(frozen=True, eq=False)
class SparkSide:
    df: DataFrame
    read: tasks.Read
    """How a task gets rows from the batches of ``df``."""
    ids: DataFrame
    """The column ``id`` alone, which is far quicker to read. Its type is long or string."""
    count: int
    dimensions: int
    sort_by: str | None = None
    """The column of ids in ``df``, if a second reading may give its rows in another order."""

    @property
    def id_type(self) -> str:
        return "string" if isinstance(self.ids.schema[0].dataType, T.StringType) else "long"

    @contextmanager
    def held(self) -> Iterator[Self]:
        """The same rows, which inside the block are read once, and then from the executors' disks.

        Spark hands over arrays value by value, which takes far longer than passing on bytes.
        """
        pack = partial(tasks.pack, self.read, self.dimensions)
        pieces, side = self._sorted.mapInArrow(pack, "piece binary"), self
        with suppress(Exception):  # Serverless platforms may refuse to cache.
            pieces.persist(StorageLevel.DISK_ONLY)
            side = replace(self, df=pieces, read=tasks.unpack, sort_by=None)
        try:
            yield side
        finally:
            with suppress(Exception):  # The session may be what failed.
                pieces.unpersist()

    @property
    def _sorted(self) -> DataFrame:
        return self.df.sortWithinPartitions(self.sort_by) if self.sort_by else self.df

    def gather(self, task: Callable[[Rows], Reply]) -> list[Reply]:
        shared = broadcast_for_session(self.df.sparkSession, task)
        reply = partial(tasks.reply, self.read, self.dimensions, shared)
        replies = self.df.mapInArrow(reply, tasks.PARCELS)
        return _collected(replies, "sample and audit the rows")

    def filtered(self, choose: Callable[[Rows], Rows], count: int) -> SparkSide:
        return replace(self, read=partial(tasks.filtered, self.read, choose), count=count)

    def own_matches(
        self, index: Index, wanted: Wanted, only: pa.Array | None, without: pa.Array | None
    ) -> Matches:
        shared, lists = self._lists(self, index, wanted, only, without)
        merged = lists.mapInArrow(partial(tasks.merge_for_driver, shared), tasks.PARCELS)
        return Matches.joined(_collected(merged, "find the duplicates"))

    def matches(self, rows: SparkSide, index: Index, wanted: Wanted, cosine: bool) -> DataFrame:
        """The matches of this side's queries among ``rows``. They are sought when they are read."""
        shared, lists = self._lists(rows, index, wanted)
        schema = f"id {self.id_type}, match {rows.id_type}, rank int, distance double"
        return lists.mapInArrow(partial(tasks.merge_as_rows, shared, cosine), schema)

    def _lists(
        self,
        rows: SparkSide,
        index: Index,
        wanted: Wanted,
        only: pa.Array | None = None,
        without: pa.Array | None = None,
    ) -> tuple[Any, DataFrame]:
        """The broadcast plan, and parcels of each query's lists, one from each task that it met."""
        session, queries = self.df.sparkSession, self.count if only is None else len(only)
        partitions = _partitions(session, (queries + rows.count) * rows.dimensions)
        regions = Regions.of(index, queries, rows.count, rows.dimensions, partitions)
        met = min(index.probes, len(regions.row_slices), 8) * int(regions.row_slices.max())
        mergers = max(
            min(partitions, regions.task_count), queries * wanted.n * met // _MERGED_MATCHES
        )
        plan = tasks.Plan(index, regions, wanted, mergers, only, without)
        shared = broadcast_for_session(session, plan)

        def sent(side: SparkSide, as_queries: bool, as_rows: bool) -> DataFrame:
            send = partial(tasks.send, side.read, shared, as_queries, as_rows)
            return side._sorted.mapInArrow(send, tasks.PARCELS)

        parcels = sent(self, True, rows is self)
        if rows is not self:
            parcels = parcels.union(sent(rows, False, True))
        matching = partial(tasks.match, shared)
        lists = _delivered(parcels, regions.task_count).mapInArrow(matching, tasks.PARCELS)
        return shared, _delivered(lists, mergers)


def count_of(ids: DataFrame, name: str) -> int:
    """How many rows have these ids, each of which must be given, and given once."""
    counts = ids.groupBy("id").count()
    with explained(), described(ids.sparkSession, "check the ids"):
        rows, distinct = counts.agg(F.sum("count"), F.count("id")).collect()[0]
        if not rows or rows == distinct:
            return distinct
        worst = counts.orderBy(F.isnotnull("id"), F.desc("count"), "id").take(1)[0]
    raise null_id(name) if worst[0] is None else repeated_id(name, *worst)


def _partitions(session: SparkSession, values: int) -> int:
    """How many tasks should share a join, if memory asks for no more.

    More regions mean more copies of each query, so there are just enough to keep the cores busy.
    """
    cluster, asked = Cluster(session), setting(session, "spark.sql.shuffle.partitions")
    enough = _TASKS_PER_CORE * cluster.partitions(cluster.cores(), values)
    return min(int(asked), enough) if asked.isdecimal() else enough  # A platform may say "auto".


def _delivered(parcels: DataFrame, addresses: int) -> DataFrame:
    """The parcels of each address, together in one partition, in a repeatable order."""
    version = VersionUtils.majorMinorVersion(parcels.sparkSession.version)
    if hasattr(type(parcels), "repartitionById") and version >= (4, 1):
        placed = parcels.repartitionById(addresses, F.col("address").cast("int"))
    else:
        # A hash gives some partitions several addresses, so there are more partitions than those.
        placed = parcels.repartition(2 * addresses - 1, "address")
    return placed.sortWithinPartitions("address", "parcel")


def _collected(parcels: DataFrame, purpose: str) -> list[Any]:
    with explained(), described(parcels.sparkSession, purpose):
        return [pickle.loads(row.parcel) for row in parcels.collect()]
