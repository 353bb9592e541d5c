"""A table on Spark as one side of a join, and the queries that join two."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.util import VersionUtils

from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.failures import explained
from spark_ccl.engines.spark.session import described, setting
from spark_ccl.errors import InputError
from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import Matches
from spark_ccl.joining.reading import repeated_id
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.spark import tasks
from spark_ccl.joining.spark.regions import Regions

T = TypeVar("T")
_MERGED_MATCHES = 1 << 22
"""About the most matches that one task merges."""


@dataclass(frozen=True, eq=False)
class SparkSide:
    df: DataFrame
    read: tasks.Read
    """How a task gets rows from the batches of ``df``."""
    id_type: str
    """Spark's name for it: long or string."""
    count: int
    dimensions: int
    sort_by: str | None = None
    """The column of ids in ``df``, if a second reading may give its rows in another order."""

    @classmethod
    def checked(cls, df: DataFrame, read: tasks.Read, id_name: str, id_type: str) -> Self:
        """Read every row once, so that a bad one stops the call and not a later query."""
        rows = _ids_and_widths(df, read, id_type)
        ids = rows.groupBy("id").agg(
            F.count("*").alias("rows"), F.min("width").alias("low"), F.max("width").alias("high")
        )
        totals = ids.agg(F.sum("rows"), F.max(F.struct("rows", "id")), F.min("low"), F.max("high"))
        with explained(), described(df.sparkSession, "check the ids and the vectors"):
            count, commonest, low, high = totals.collect()[0]
        if count and commonest[0] > 1:
            raise repeated_id(id_name, commonest[1], commonest[0])
        if low != high:
            raise InputError(
                f"The vectors differ in length: some have {low} values and some {high}. Give "
                "every row the same length."
            )
        return cls(df, read, id_type, count or 0, low or 0)

    def ids(self) -> DataFrame:
        return _ids_and_widths(self.df, self.read, self.id_type).select("id")

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        shared = broadcast_for_session(self.df.sparkSession, task)
        replies = self.df.mapInArrow(partial(tasks.reply, self.read, shared), tasks.PARCELS)
        return _collected(replies, "sample and audit the rows")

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
        asked = setting(session, "spark.sql.shuffle.partitions")
        partitions = int(asked) if asked.isdecimal() else 200  # A platform may say "auto".
        regions = Regions.of(index, queries, rows.count, rows.dimensions, partitions)
        met = min(index.probes, len(regions.row_slices), 8) * int(regions.row_slices.max())
        mergers = max(
            min(partitions, regions.task_count), queries * wanted.n * met // _MERGED_MATCHES
        )
        plan = tasks.Plan(index, regions, wanted, mergers, only, without)
        shared = broadcast_for_session(session, plan)

        def sent(side: SparkSide, as_queries: bool, as_rows: bool) -> DataFrame:
            send = partial(tasks.send, side.read, shared, as_queries, as_rows)
            df = side.df.sortWithinPartitions(side.sort_by) if side.sort_by else side.df
            return df.mapInArrow(send, tasks.PARCELS)

        parcels = sent(self, True, rows is self)
        if rows is not self:
            parcels = parcels.union(sent(rows, False, True))
        matching = partial(tasks.match, shared)
        lists = _delivered(parcels, regions.task_count).mapInArrow(matching, tasks.PARCELS)
        return shared, _delivered(lists, mergers)


def _ids_and_widths(df: DataFrame, read: tasks.Read, id_type: str) -> DataFrame:
    return df.mapInArrow(partial(tasks.ids_and_widths, read), f"id {id_type}, width long")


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
