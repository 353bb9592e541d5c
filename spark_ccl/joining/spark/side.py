"""A table on Spark as one side of a join, and the queries that join two."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.util import VersionUtils

from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.failures import explained
from spark_ccl.engines.spark.jobs import mapped, on_disk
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
_FEWEST_SLICES = 16
"""A task merges the audit's lists in slices, since small partitions make unforeseen ones."""
_COLLECTED_BYTES, _MOST_COLLECTS = 1 << 25, 32
"""What the driver takes in one query, and the most queries, each of which reads all the cache."""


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
        pieces = mapped(self._sorted, pack, "piece binary")
        with on_disk(pieces) as is_cached:
            yield replace(self, df=pieces, read=tasks.unpack, sort_by=None) if is_cached else self

    @property
    def _sorted(self) -> DataFrame:
        return self.df.sortWithinPartitions(self.sort_by) if self.sort_by else self.df

    def gather(self, task: Callable[[Rows], Reply]) -> list[Reply]:
        shared = broadcast_for_session(self.df.sparkSession, task)
        reply = partial(tasks.reply, self.read, self.dimensions, shared)
        return _collected(mapped(self.df, reply, tasks.PARCELS), "sample the rows")

    def true_matches(self, queries: Rows, wanted: Wanted) -> Matches:
        # Each part gives every query a list, so they are merged before they reach the driver.
        parts = self.count * self.dimensions // tasks.PART_VALUES + 1
        mergers = parts * len(queries) * wanted.n // _MERGED_MATCHES + 1
        shared = broadcast_for_session(self.df.sparkSession, queries)
        matching = partial(tasks.match_all, self.read, shared, wanted, mergers * _FEWEST_SLICES)
        lists = _delivered(mapped(self._sorted, matching, tasks.PARCELS), mergers)
        return _merged(lists, wanted, "audit the rows")

    def filtered(self, choose: Callable[[Rows], Rows], count: int) -> SparkSide:
        return replace(self, read=partial(tasks.filtered, self.read, choose), count=count)

    def own_matches(
        self, index: Index, wanted: Wanted, only: pa.Array | None, without: pa.Array | None
    ) -> Matches:
        lists = self._lists(self, index, wanted, only, without)
        return _merged(lists, wanted, "find the duplicates")

    def matches(self, rows: SparkSide, index: Index, wanted: Wanted, cosine: bool) -> DataFrame:
        """The matches of this side's queries among ``rows``. They are sought when they are read."""
        lists = self._lists(rows, index, wanted)
        schema = f"id {self.id_type}, match {rows.id_type}, rank int, distance double"
        return mapped(lists, partial(tasks.merge_as_rows, wanted, cosine), schema)

    def _lists(
        self,
        rows: SparkSide,
        index: Index,
        wanted: Wanted,
        only: pa.Array | None = None,
        without: pa.Array | None = None,
    ) -> DataFrame:
        """Parcels of each query's lists, one from each task that it met."""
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
            return mapped(side._sorted, send, tasks.PARCELS)

        parcels = sent(self, True, rows is self)
        if rows is not self:
            parcels = parcels.union(sent(rows, False, True))
        matching = partial(tasks.match, shared)
        lists = mapped(_delivered(parcels, regions.task_count), matching, tasks.PARCELS)
        return _delivered(lists, mergers)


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


def _delivered(parcels: DataFrame, partitions: int) -> DataFrame:
    """The parcels of each address, together in one partition, in a repeatable order."""
    version = VersionUtils.majorMinorVersion(parcels.sparkSession.version)
    if hasattr(type(parcels), "repartitionById") and version >= (4, 1):
        placed = parcels.repartitionById(partitions, F.col("address").cast("int"))
    else:
        # A hash gives some partitions several addresses, and others none, so it gets more of them.
        placed = parcels.repartition(2 * partitions - 1, "address")
    return placed.sortWithinPartitions("address", "parcel")


def _merged(lists: DataFrame, wanted: Wanted, purpose: str) -> Matches:
    merged = mapped(lists, partial(tasks.merge_for_driver, wanted), tasks.PARCELS)
    return Matches.joined(_collected(merged, purpose))


def _collected(parcels: DataFrame, purpose: str) -> list[Any]:
    """Their contents. The driver's JVM may not hold them all, so they wait on the executors.

    ``toLocalIterator`` would not help: Spark 4.3 keeps on its heap all that it has handed over.
    """
    with explained(), described(parcels.sparkSession, purpose), on_disk(parcels) as is_cached:
        sizes = parcels.select(F.length("parcel")).collect() if is_cached else []
        count = min(sum(size for (size,) in sizes) // _COLLECTED_BYTES + 1, _MOST_COLLECTS)
        shares = (parcels.where(F.spark_partition_id() % count == at) for at in range(count))
        return [pickle.loads(row.parcel) for share in shares for row in share.collect()]
