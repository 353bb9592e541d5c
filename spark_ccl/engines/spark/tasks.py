"""What runs in the executors' Python workers.

A task returns messages: see ``messages``. A fault that the driver can deal with comes back in a
report. As an exception, Spark would retry it and log a Java stack trace.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import pyarrow as pa
from pyspark import TaskContext

from spark_ccl.engines import machine
from spark_ccl.engines.sample import Sample
from spark_ccl.engines.shard_files import Partition, PartitionWriter, ShardLost
from spark_ccl.engines.spark.broadcast import Payload
from spark_ccl.engines.spark.executor import Executor, write_once
from spark_ccl.engines.spark.executor_cache import ExecutorCache
from spark_ccl.engines.spark.messages import Message, TaskId, TaskReport, cut_up
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.engines.spark.regions import region_for
from spark_ccl.engines.spark.team import hand_in
from spark_ccl.errors import InputError
from spark_ccl.kernels.compiler import machine_code
from spark_ccl.shard.data.arrow import example_of, from_arrow, in_large_batches
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.info import DataInfo, fingerprint_of
from spark_ccl.shard.operation import DivisibleWork, Operation, sum_replies
from spark_ccl.shard.shard import Shard

Batches = Iterable[pa.RecordBatch]


@dataclass(frozen=True)
class PointColumns:
    """Turns batches of a features column, and perhaps a weight column, into points."""

    name: str
    weight_name: str | None
    cosine: bool
    decode: Callable[[Batches], Batches] | None = None
    """Turns the batches that Spark hands over into such batches, where they are not that already.
    """
    sample: Sample | None = None

    def points(self, batches: Batches) -> Iterator[Points]:
        return in_large_batches(filter(len, self._each_batch(batches)), self.name)

    def _each_batch(self, batches: Batches) -> Iterator[Points]:
        for batch in filter(len, self.decode(batches) if self.decode else batches):
            points = from_arrow(
                *batch.columns[: 1 if self.weight_name is None else 2],
                cosine=self.cosine,
                name=self.name,
                weight_name=self.weight_name or "",
            )
            yield self.sample(Shard(points)) if self.sample else points


@dataclass(frozen=True)
class Pieces:
    """An operation too large for one request to Spark Connect. ``DeliverPiece`` left it on disk."""

    name: str
    count: int

    def path(self, partition: Partition, number: int) -> Path:
        """One copy serves all the partitions under a local folder."""
        return partition.folder.parent / f"operation-{self.name}" / str(number)


@dataclass(frozen=True)
class Call:
    """An operation on its way to the tasks, and how they are to send its replies."""

    operation: Payload | Pieces
    blocks: int = 0
    """Cut each array into this many blocks, for a shuffle to add up. 0 for no shuffle."""

    def messages(self, *reports: TaskReport) -> list[Message]:
        return [message for report in reports for message in cut_up(report, self.blocks)]


@dataclass(frozen=True)
class Teams:
    """How the tasks of each executor work together in one pass."""

    ingest: str
    """The name of the ingest, under whose folder the tasks meet."""
    number: int
    """The number of the pass. Later passes have higher ones."""
    members: dict[Executor, list[TaskId]]
    """The tasks that are expected on each executor, for executors with more than one."""
    cache_operation: bool
    """Whether the first task unpickles and prepares the operation, and the others map its copy."""
    add_replies: bool
    """Whether the tasks add up their replies, and send one."""
    regrouped: frozenset[TaskId]
    """The tasks that work on a region, in place of their own partition's rows: see ``regions``."""


@dataclass(frozen=True)
class Ingest:
    """Write a partition to local disk. The report is its token, which Spark caches beside it."""

    columns: PointColumns
    name: str
    shard_bytes: int
    room: int | None
    """See ``PartitionWriter``."""

    def __call__(self, batches: Batches) -> Iterator[Message]:
        filled = filter(len, batches)
        first = next(filled, None)
        if first is None:
            return
        report, writer = TaskReport(first["partition"][0].as_py(), memory=machine.memory()), None
        writing = False
        try:
            for points in self.columns.points(chain([first], filled)):
                writing = True
                if writer is None:
                    report = replace(report, detail=example_of(points))
                    folder = report.executor.new_folder(self.name, report.index)
                    writer = PartitionWriter(folder, self.shard_bytes, self.room)
                writer.append(points)
                writing = False
            if writer is not None:
                writing = True
                report = _describing(report, writer.finish())
        except (InputError, OSError, ShardLost) as error:
            if isinstance(error, OSError) and not writing:
                raise  # It is the input that failed, and not the local disk.
            if writer is not None:
                shutil.rmtree(writer.folder, ignore_errors=True)
            report = _with_fault(report, error)
        yield 0, dumps(report)


@dataclass(frozen=True)
class DeliverPiece:
    """Write one piece of an operation beside a partition, and remove earlier operations."""

    pieces: Pieces
    number: int
    piece: bytes

    def __call__(self, token: bytes, part: int) -> list[Message]:
        stored: TaskReport = loads(token)
        if stored.partition and stored.executor == Executor.here():
            path = self.pieces.path(stored.partition, self.number)
            for old in set(path.parents[1].glob("operation-*")) - {path.parent}:
                shutil.rmtree(old, ignore_errors=True)
            with suppress(OSError):  # RunOperation reports whatever is missing.
                write_once(path, self.piece)
        return []


@dataclass(frozen=True)
class RunOperation:
    """Run an operation on one part of the partition that a token names."""

    call: Call
    parts: dict[int, int]
    """How many parts each partition is cut into."""
    wanted: frozenset[TaskId]
    """The tasks that are to run. Spark Connect starts the others too, and those do nothing."""
    teams: Teams
    patience: float = 0.0
    """Seconds that a second attempt on another executor waits before it says so. If it is a
    speculative copy, its reply would count as success, and Spark would kill the real attempt.
    """

    def __call__(self, token: bytes, part: int) -> list[Message]:
        stored: TaskReport = loads(token)
        if (stored.index, part) not in self.wanted:
            return []
        if stored.partition is None:  # The partition has no rows, or its ingest failed.
            return self.call.messages(replace(stored, part=part))
        report = TaskReport(stored.index, part, stored.executor)
        if stored.executor != Executor.here():
            if (context := TaskContext.get()) and context.attemptNumber():
                time.sleep(self.patience)
            return self.call.messages(replace(report, fault="away"))
        try:
            return self._run(report, stored.partition)
        except _Unsent:
            return self.call.messages(replace(report, fault="unsent"))
        except (OSError, ShardLost) as error:
            return self.call.messages(_with_fault(report, error))

    def _run(self, report: TaskReport, ingested: Partition) -> list[Message]:
        teams, task = self.teams, (report.index, report.part)
        team = teams.members.get(report.executor, [])
        partition, part, parts = ingested, report.part, self.parts[report.index]
        if task in teams.regrouped:
            partition, part, parts = region_for(ingested, report.part), 0, 1
        with partition.locked(part, parts) as shards:
            folder = report.executor.pass_folder(teams.ingest, teams.number) if team else None
            load = partial(self._operation, ingested)
            cache = ExecutorCache(folder) if folder and teams.cache_operation else None
            operation = cache.once("operation", load) if cache else load()
            if isinstance(operation, DivisibleWork):
                before = sum(n for index, n in self.parts.items() if index < report.index)
                reply = operation(before + report.part, sum(self.parts.values()))
                report = replace(report, reply=reply)
            else:
                for shard in shards:
                    report = _answered(report, operation, shard)
                    # A rebuilt partition may hold its rows in another order, which puts other rows
                    # in this part. So a part's rows are counted and fingerprinted in every pass.
                    if parts > 1:
                        report = _counted(report, shard)
            if parts == 1:
                report = _describing(report, partition)
            report = _with_new_code(report)
            # The reply is pickled inside the lock, since it may share memory with the state.
            if folder and teams.add_replies and task in team:
                return self.call.messages(*hand_in(report, team, folder))
            return self.call.messages(report)

    def _operation(self, partition: Partition) -> Operation[Any] | DivisibleWork[Any]:
        sent = self.call.operation
        if isinstance(sent, Payload):
            return loads(sent.body)
        try:
            return loads(b"".join(sent.path(partition, i).read_bytes() for i in range(sent.count)))
        except FileNotFoundError:
            raise _Unsent from None


class _Unsent(Exception):
    """Some of an operation's pieces did not reach this executor."""


@dataclass(frozen=True)
class RunStreamed:
    """Run an operation on a partition as it arrives, keeping nothing."""

    columns: PointColumns
    call: Call

    def __call__(self, batches: Batches) -> Iterator[Message]:
        context = TaskContext.get()
        assert context is not None
        assert isinstance(self.call.operation, Payload)
        report = TaskReport(context.partitionId(), memory=machine.memory())
        operation = loads(self.call.operation.body)
        try:
            for points in self.columns.points(batches):
                report = replace(report, detail=report.detail or example_of(points))
                shard = Shard(points, transient=True)
                report = _counted(_answered(report, operation, shard), shard)
        except InputError as error:
            report = _with_fault(report, error)
        yield from self.call.messages(_with_new_code(report))


@dataclass(frozen=True)
class VisitExecutor:
    """Say which executor this is, after deleting its files of the given fits or ingests."""

    names: tuple[str, ...] = ()
    hold: float = 0.0
    """Seconds to keep the core, so that the other tasks go to other executors."""
    kernels: Payload | None = None
    """Pickled machine code, which saves the executor compiling it."""

    def __call__(self) -> Iterator[Message]:
        executor = Executor.here()
        for name in self.names:
            executor.delete(name)
        if self.kernels:
            machine_code.keep(loads(self.kernels.body))
        time.sleep(self.hold)
        yield 0, dumps(executor)


def _with_new_code(report: TaskReport) -> TaskReport:
    return replace(report, machine_code=machine_code.newly_compiled())


def _describing(report: TaskReport, partition: Partition) -> TaskReport:
    info = DataInfo.total(partition.shards)
    return replace(report, info=info, fingerprint=partition.fingerprint, partition=partition)


def _counted(report: TaskReport, shard: Shard) -> TaskReport:
    info = DataInfo.total([report.info, DataInfo.of(shard.points)])
    return replace(report, info=info, fingerprint=report.fingerprint + fingerprint_of(shard))


def _answered(report: TaskReport, operation: Operation[Any], shard: Shard) -> TaskReport:
    """The report, with this shard's reply added to its own."""
    reply = operation(shard)
    return replace(
        report, reply=reply if report.reply is None else sum_replies([report.reply, reply])
    )


def _with_fault(report: TaskReport, error: Exception) -> TaskReport:
    if isinstance(error, OSError):
        return replace(report, fault="disk", detail=error.strerror or str(error), reply=None)
    fault: Literal["lost", "input"] = "lost" if isinstance(error, ShardLost) else "input"
    return replace(report, fault=fault, detail=str(error), reply=None)
