"""Running tasks as Spark jobs.

An ingested partition leaves a small *token* in Spark's cache, which names its files. Later jobs run
over the tokens, so Spark sends each task to the executor that has those files, and ingests the
partition again if that executor is lost.

Tokens in a DataFrame work everywhere, Spark Connect included. With a SparkContext they go in an
RDD, which plans no query for each round and can run or rebuild a single partition.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyspark import StorageLevel, cloudpickle
from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, LongType, StructType

from spark_ccl.engines.spark.broadcast import PIECE_BYTES
from spark_ccl.engines.spark.internals import in_sql_workers, only_partitions, tuned_task
from spark_ccl.engines.spark.messages import Message, TaskId, add_blocks
from spark_ccl.engines.spark.session import context_of
from spark_ccl.engines.spark.tasks import Batches, VisitExecutor

if TYPE_CHECKING:
    from pyspark import RDD

Task = Callable[[Batches], Iterable[Message]]
ArrowTask = Callable[[Batches], Iterable[pa.RecordBatch]]
TokenTask = Callable[[bytes, int], Iterable[Message]]
"""Takes a partition's token, and the number of the part of it to work on."""
Parts = Collection[TaskId]
"""The tasks to run."""

_CONTINUED = -1
"""The key of a piece of a message whose rest is in the next row."""
_MESSAGES = StructType().add("key", LongType()).add("body", BinaryType())


class _OverArrow:
    """A task as a function for ``mapInArrow``.

    Spark Connect pickles the function anew for every query, and finds its cached result only if the
    bytes are the same each time. So the task is pickled once, here.
    """

    __name__ = "spark_ccl"

    def __init__(self, task: ArrowTask) -> None:
        self._task = cloudpickle.dumps(task)

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        with tuned_task():
            yield from cloudpickle.loads(self._task)(batches)


def mapped(df: DataFrame, task: ArrowTask, schema: StructType | str) -> DataFrame:
    """As ``mapInArrow``, with less time spent around each task."""
    return df.mapInArrow(_OverArrow(task), schema)


@contextmanager
def on_disk(df: DataFrame) -> Iterator[bool]:
    """Cache ``df`` on the executors' disks for the length of the block. False if that is refused.

    Serverless platforms refuse, and there each query computes the rows again.
    """
    is_cached = False
    with suppress(Exception):
        df.persist(StorageLevel.DISK_ONLY)
        is_cached = True
    try:
        yield is_cached
    finally:
        with suppress(Exception):  # The session may be what failed.
            if is_cached:
                df.unpersist()


def messages_of(df: DataFrame, task: Task) -> DataFrame:
    return mapped(df, partial(_as_batches, task), _MESSAGES)


def _as_batches(task: Task, batches: Batches) -> Iterator[pa.RecordBatch]:
    for key, body in task(batches):
        ends = pa.py_buffer(struct.pack("ii", 0, len(body)))
        columns = [
            pa.Array.from_buffers(pa.int64(), 1, [None, pa.py_buffer(struct.pack("q", key))]),
            pa.Array.from_buffers(pa.binary(), 1, [None, ends, pa.py_buffer(body)]),
        ]
        yield pa.RecordBatch.from_arrays(columns, ["key", "body"])


def numbered(rows: DataFrame) -> DataFrame:
    """The rows with their partition's index as a last column.

    A task cannot ask Spark for that index, since it gets another when run as part of a union.
    """
    return rows.select("*", F.spark_partition_id().alias("partition"))


def collected(df: DataFrame, task: Task, reducers: int = 0) -> list[bytes]:
    """Run ``task`` on each partition, and collect the bodies of its messages.

    With ``reducers``, so many tasks first add up the messages' blocks: see ``messages``.
    """
    if reducers:
        shuffled = messages_of(df, task).repartition(reducers, "key")
        return collected(shuffled, lambda batches: add_blocks(_rows(batches)))
    bodies, pieces = [], []
    for key, piece in messages_of(df, partial(_in_pieces, task, PIECE_BYTES)).collect():
        pieces.append(piece)
        if key != _CONTINUED:
            bodies.append(b"".join(pieces))
            pieces = []
    return bodies


def _in_pieces(task: Task, size: int, batches: Batches) -> Iterator[Message]:
    for key, body in task(batches):
        for start in range(0, len(body), size):
            yield _CONTINUED if start + size < len(body) else key, body[start : start + size]


def _rows(batches: Batches) -> Iterator[tuple[Any, ...]]:
    for batch in batches:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def visit(session: SparkSession, task: VisitExecutor, count: int) -> list[bytes]:
    """Run ``count`` tasks that prefer no place, so that Spark deals them out to the executors."""

    def run(rows: Iterable[Row]) -> Iterator[Message]:
        list(rows)  # Spark discards a Python worker that leaves input unread.
        return task()

    if context := context_of(session):
        messages = in_sql_workers(context.parallelize([], count).mapPartitions(run))
        return [body for _, body in messages.collect()]
    return collected(session.range(0, count, 1, count), run)


class FrameTokens:
    """Tokens in a cached DataFrame, for Spark Connect."""

    def __init__(self, tokens: DataFrame) -> None:
        self._tokens = tokens.persist()

    def collect(self) -> list[bytes]:
        return [row[1] for row in self._tokens.collect()]

    def run(self, task: TokenTask, wanted: Parts, reducers: int) -> list[bytes]:
        parts = sorted({part for _, part in wanted})
        copies = reduce(
            lambda a, b: a.union(b), (self._tokens.select("body", F.lit(part)) for part in parts)
        )

        def serve(batches: Batches) -> Iterator[Message]:
            for token, part in _rows(batches):
                yield from task(token, part)

        return collected(copies, serve, reducers)

    def forget(self, indices: set[int]) -> bool:
        """A DataFrame's cache cannot drop single partitions."""
        return False

    def release(self) -> None:
        self._tokens.unpersist(blocking=True)


class RddTokens:
    """Tokens in a cached RDD."""

    def __init__(self, tokens: DataFrame) -> None:
        self._source = tokens.rdd
        self._context = self._source.context
        self._cached: list[RDD] = []
        self._repeated = {1: self._persisted(self._context.union([self._source]))}
        """The tokens, by how many times each is repeated: once for each part of its partition."""
        self._indices = list(range(self._source.getNumPartitions()))
        """The input partition behind each partition of the tokens."""

    def collect(self) -> list[bytes]:
        return [row[1] for row in self._repeated[1].collect()]

    def run(self, task: TokenTask, wanted: Parts, reducers: int) -> list[bytes]:
        count, copies = len(self._indices), 1 + max(part for _, part in wanted)
        if copies not in self._repeated:
            self._repeated[copies] = self._context.union([self._repeated[1]] * copies)
        tokens = self._repeated[copies]

        def serve(position: int, rows: Iterable[Row]) -> Iterator[Message]:
            with tuned_task():
                for row in list(rows):
                    yield from task(row[1], position // count)

        messages = in_sql_workers(tokens.mapPartitionsWithIndex(serve))
        if reducers:
            messages = messages.partitionBy(reducers, int).mapPartitions(add_blocks)
            return [body for _, body in messages.collect()]
        places = {index: place for place, index in enumerate(self._indices)}
        positions = sorted(part * count + places[index] for index, part in wanted)
        return [body for _, body in self._context.runJob(messages, iter, positions)]

    def forget(self, indices: set[int]) -> bool:
        """Replace these partitions' tokens, so that Spark ingests them again.

        False if it cannot.
        """
        kept = [place for place, index in enumerate(self._indices) if index not in indices]
        old, new = only_partitions(self._repeated[1], kept), only_partitions(self._source, indices)
        if old is None or new is None:
            return False
        self._repeated = {1: self._context.union([old, self._persisted(new)])}
        self._indices = [self._indices[place] for place in kept] + sorted(indices)
        return True

    def release(self) -> None:
        for each in self._cached:
            each.unpersist(blocking=True)

    def _persisted(self, tokens: RDD) -> RDD:
        self._cached.append(tokens.setName("spark_ccl").persist(StorageLevel.MEMORY_AND_DISK))
        return tokens


def cached(tokens: DataFrame) -> FrameTokens | RddTokens:
    return RddTokens(tokens) if context_of(tokens.sparkSession) else FrameTokens(tokens)
