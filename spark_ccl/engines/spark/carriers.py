"""Running tasks where their tokens are cached.

The DataFrame carrier works everywhere, Spark Connect included. With a SparkContext the RDD carrier
is used, since it plans no query for each round and can run or rebuild a single partition.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel, cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, LongType, StructType

from spark_ccl.engines.spark.reducing import Message, add_blocks
from spark_ccl.engines.spark.sharing import context_of
from spark_ccl.engines.spark.tasks import Serve, Visit

Batches = Iterable[pa.RecordBatch]
_MESSAGES = StructType().add("key", LongType()).add("body", BinaryType())


class _OverArrow:
    """A task as a function of Arrow batches.

    Spark Connect pickles the function anew for every query, and finds the cached tokens only if the
    bytes are the same each time. So the task is pickled once, here.
    """

    __name__ = "spark_ccl"

    def __init__(self, task: Callable[[Batches], Iterator[Message]]) -> None:
        self._task = cloudpickle.dumps(task)

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        for key, body in cloudpickle.loads(self._task)(batches):
            columns = [pa.array([key], pa.int64()), pa.array([body], pa.binary())]
            yield pa.RecordBatch.from_arrays(columns, ["key", "body"])


def messages_of(df: DataFrame, task: Callable[[Batches], Iterator[Message]]) -> DataFrame:
    return df.mapInArrow(_OverArrow(task), _MESSAGES)


def collected(messages: DataFrame, reducers: int = 0) -> list[bytes]:
    if reducers:
        shuffled = messages.repartition(reducers, "key")
        messages = messages_of(shuffled, lambda batches: add_blocks(_rows(batches)))
    return [row[1] for row in messages.collect()]


def _rows(batches: Batches) -> Iterator[tuple[Any, ...]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def visit(session: SparkSession, task: Visit, count: int) -> list[bytes]:
    """Run ``count`` tasks that prefer no place, so that Spark deals them out to the executors."""

    def run(rows: Iterable[Any]) -> Iterator[Message]:
        list(rows)  # Spark discards a Python worker that leaves input unread.
        return task()

    if context := context_of(session):
        return [body for _, body in context.parallelize([], count).mapPartitions(run).collect()]
    return collected(messages_of(session.range(0, count, 1, count), run))


class FrameCarrier:
    def __init__(self, tokens: DataFrame) -> None:
        self._tokens = tokens.persist()

    def tokens(self) -> list[bytes]:
        return collected(self._tokens)

    def run(self, task: Serve, reducers: int) -> list[bytes]:
        parts = sorted({part for _, part in task.wanted})
        copies = reduce(
            lambda a, b: a.union(b), (self._tokens.select("body", F.lit(part)) for part in parts)
        )

        def serve(batches: Batches) -> Iterator[Message]:
            for token, part in _rows(batches):
                yield from task(token, part)

        return collected(messages_of(copies, serve), reducers)

    def forget(self, indices: set[int]) -> bool:
        """A DataFrame's cache cannot drop single partitions."""
        return False

    def release(self) -> None:
        self._tokens.unpersist(blocking=True)


class RddCarrier:
    def __init__(self, tokens: DataFrame) -> None:
        self._tokens = tokens.rdd.setName("spark_ccl shards").persist(StorageLevel.MEMORY_AND_DISK)
        self._context: Any = self._tokens.context
        self._count = self._tokens.getNumPartitions()

    def tokens(self) -> list[bytes]:
        return [row[1] for row in self._tokens.collect()]

    def run(self, task: Serve, reducers: int) -> list[bytes]:
        count, copies = self._count, 1 + max(part for _, part in task.wanted)
        tokens = self._tokens if copies == 1 else self._context.union([self._tokens] * copies)

        def serve(position: int, rows: Iterable[Any]) -> Iterator[Message]:
            for row in list(rows):
                yield from task(row[1], position // count)

        messages = tokens.mapPartitionsWithIndex(serve)
        if reducers:
            messages = messages.partitionBy(reducers, int).mapPartitions(add_blocks)
            return [body for _, body in messages.collect()]
        positions = sorted(part * count + index for index, part in task.wanted)
        return [body for _, body in self._context.runJob(messages, iter, positions)]

    def forget(self, indices: set[int]) -> bool:
        """Drop these tokens, so that Spark ingests their partitions again when next asked."""
        try:
            spark = self._context._jvm.org.apache.spark
            master = spark.SparkEnv.get().blockManager().master()
            blocks = [spark.storage.RDDBlockId(self._tokens.id(), index) for index in indices]
            for block in blocks:
                master.removeBlock(block)
            for _ in range(500):
                if not any(map(master.contains, blocks)):
                    return True
                time.sleep(0.01)
        except Exception:  # Spark does not publish this call, so a platform may refuse it.
            pass
        return False

    def release(self) -> None:
        self._tokens.unpersist(blocking=True)


Carrier = FrameCarrier | RddCarrier


def carrier_for(tokens: DataFrame) -> Carrier:
    return RddCarrier(tokens) if context_of(tokens.sparkSession) else FrameCarrier(tokens)
