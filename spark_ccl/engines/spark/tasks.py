"""What runs in the executors' Python workers.

A task gives messages, each with a key for the shuffle of a reduce. Trouble that the driver can deal
with comes back as a value: an exception would be retried, and logged with a Java stack trace.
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
from spark_ccl.engines.files import Lost, Partition, PartitionWriter
from spark_ccl.engines.sample import Sample
from spark_ccl.engines.spark.files import Executor, write_once
from spark_ccl.engines.spark.messages import Message, Report, cut_up
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.engines.spark.regions import gathered
from spark_ccl.engines.spark.sharing import Sent
from spark_ccl.engines.spark.store import FileStore
from spark_ccl.engines.spark.team import hand_in
from spark_ccl.errors import InputError
from spark_ccl.kernels import machine_code
from spark_ccl.shard.arrow import example_of, from_arrow, joined, unequal_lengths
from spark_ccl.shard.info import DataInfo, fingerprint_of
from spark_ccl.shard.operation import Division, Operation, merged
from spark_ccl.shard.points import Points
from spark_ccl.shard.shard import Shard

Batches = Iterable[pa.RecordBatch]

_GATHERED_VALUES = 1 << 20
_GATHERED_ROWS = 1 << 16


@dataclass(frozen=True)
class PointColumns:
    """Turns batches of a features column, and perhaps a weight column, into points."""

    name: str
    weight_name: str | None
    cosine: bool
    decode: Callable[[Batches], Batches] | None = None
    """Makes those batches from the ones that Spark hands over, if they are not the same."""
    sample: Sample | None = None

    def points(self, batches: Batches) -> Iterator[Points]:
        dimensions = 0
        held: list[Points] = []
        rows = values = 0
        for batch in filter(len, self.decode(batches) if self.decode else batches):
            points = from_arrow(
                *batch.columns[: 1 if self.weight_name is None else 2],
                cosine=self.cosine,
                name=self.name,
                weight_name=self.weight_name or "",
            )
            dimensions = dimensions or points.dimensions
            if points.dimensions != dimensions:
                raise unequal_lengths(self.name, dimensions, points.dimensions, example_of(points))
            if self.sample:
                points = self.sample(Shard(points))
            if len(points):
                held.append(points)
            rows, values = rows + len(points), values + points.rows.values.size
            if values >= _GATHERED_VALUES or rows >= _GATHERED_ROWS:
                yield joined(held, self.name)
                held, rows, values = [], 0, 0
        if held:
            yield joined(held, self.name)


@dataclass(frozen=True)
class Pieces:
    """An operation too large for one request to Spark Connect, which ``Deliver`` left on disk."""

    name: str
    count: int

    def path(self, partition: Partition, number: int) -> Path:
        """One copy serves all the partitions under a local folder."""
        return partition.folder.parent / f"operation-{self.name}" / str(number)


@dataclass(frozen=True)
class Call:
    """An operation on its way to the tasks, and how they are to send its replies."""

    operation: Sent | Pieces
    blocks: int = 0
    """Cut each array into this many blocks, for a shuffle to add up. 0 for no shuffle."""

    def messages(self, *reports: Report) -> list[Message]:
        return [message for report in reports for message in cut_up(report, self.blocks)]


@dataclass(frozen=True)
class Teams:
    """How the tasks of each executor work together in one pass."""

    ingest: str
    number: int
    """The pass's. Later passes have higher ones."""
    members: dict[Executor, list[tuple[int, int]]]
    """The partitions and parts that are expected on each executor that has several."""
    share_operation: bool
    """Whether the operation is unpickled and prepared once, and mapped by the other tasks."""
    add_replies: bool
    regrouped: frozenset[tuple[int, int]]
    """The members that serve a region in the place of their own rows: see ``regions``."""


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
        report, writer = Report(first["partition"][0].as_py(), memory=machine.memory()), None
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
        except (InputError, OSError, Lost) as error:
            if isinstance(error, OSError) and not writing:
                raise  # It is the input that failed, and not the local disk.
            if writer is not None:
                shutil.rmtree(writer.folder, ignore_errors=True)
            report = _troubled(report, error)
        yield 0, dumps(report)


@dataclass(frozen=True)
class Deliver:
    """Leave one piece of an operation beside a partition, in the place of earlier operations."""

    pieces: Pieces
    number: int
    piece: bytes

    def __call__(self, token: bytes, part: int) -> list[Message]:
        stored: Report = loads(token)
        if stored.partition and stored.executor == Executor.here():
            path = self.pieces.path(stored.partition, self.number)
            for old in set(path.parents[1].glob("operation-*")) - {path.parent}:
                shutil.rmtree(old, ignore_errors=True)
            with suppress(OSError):  # Serve reports whatever is missing.
                write_once(path, self.piece)
        return []


@dataclass(frozen=True)
class Serve:
    """Run an operation on one part of the partition that a token names."""

    call: Call
    parts: dict[int, int]
    wanted: frozenset[tuple[int, int]]
    teams: Teams

    def __call__(self, token: bytes, part: int) -> list[Message]:
        stored: Report = loads(token)
        if (stored.index, part) not in self.wanted:
            return []
        if stored.partition is None:
            return self.call.messages(replace(stored, part=part))
        report, parts = Report(stored.index, part, stored.executor), self.parts[stored.index]
        if stored.executor != Executor.here():
            return self.call.messages(replace(report, trouble="away"))
        teams = self.teams
        team = teams.members.get(stored.executor, [])
        try:
            partition, held = stored.partition, part
            if (stored.index, part) in teams.regrouped:
                partition, held, parts = gathered(partition, part), 0, 1
            with partition.locked(held, parts) as shards:
                folder = stored.executor.pass_folder(teams.ingest, teams.number) if team else None
                load = partial(self._operation, stored.partition)
                store = FileStore(folder) if folder and teams.share_operation else None
                operation = store.once("operation", load) if store else load()
                if isinstance(operation, Division):
                    before = sum(n for index, n in self.parts.items() if index < stored.index)
                    reply = operation(before + part, sum(self.parts.values()))
                    report = replace(report, reply=reply)
                else:
                    for shard in shards:
                        report = _answered(report, operation, shard)
                        # Parts are counted anew: a partition that is rebuilt may change its order.
                        report = _counted(report, shard) if parts > 1 else report
                if parts == 1:
                    report = _describing(report, partition)
                # Inside the lock, since the reply may share memory with the state.
                report = _with_new_code(report)
                if folder and teams.add_replies and (stored.index, part) in team:
                    return self.call.messages(*hand_in(report, team, folder))
                return self.call.messages(report)
        except _Unsent:
            return self.call.messages(replace(report, trouble="unsent"))
        except (OSError, Lost) as error:
            return self.call.messages(_troubled(report, error))

    def _operation(self, partition: Partition) -> Operation[Any] | Division[Any]:
        sent = self.call.operation
        if isinstance(sent, Sent):
            return loads(sent.body)
        try:
            return loads(b"".join(sent.path(partition, i).read_bytes() for i in range(sent.count)))
        except FileNotFoundError:
            raise _Unsent from None


class _Unsent(Exception):
    """Some of an operation's pieces did not reach this executor."""


@dataclass(frozen=True)
class Streamed:
    """Run an operation on a partition as it arrives, keeping nothing."""

    columns: PointColumns
    call: Call

    def __call__(self, batches: Batches) -> Iterator[Message]:
        context = TaskContext.get()
        assert context is not None
        assert isinstance(self.call.operation, Sent)
        report = Report(context.partitionId(), memory=machine.memory())
        operation = loads(self.call.operation.body)
        try:
            for points in self.columns.points(batches):
                report = replace(report, detail=report.detail or example_of(points))
                shard = Shard(points, transient=True)
                report = _counted(_answered(report, operation, shard), shard)
        except InputError as error:
            report = _troubled(report, error)
        yield from self.call.messages(_with_new_code(report))


@dataclass(frozen=True)
class Visit:
    """Say which executor this is, after deleting its files of the given fits or ingests."""

    names: tuple[str, ...] = ()
    hold: float = 0.0
    """Seconds to keep the core, so that the other tasks go to other executors."""
    kernels: Sent | None = None
    """Pickled machine code, which saves the executor compiling it."""

    def __call__(self) -> Iterator[Message]:
        executor = Executor.here()
        for name in self.names:
            executor.delete(name)
        if self.kernels:
            machine_code.keep(loads(self.kernels.body))
        time.sleep(self.hold)
        yield 0, dumps(executor)


def _with_new_code(report: Report) -> Report:
    return replace(report, machine_code=machine_code.newly_compiled())


def _describing(report: Report, partition: Partition) -> Report:
    info = DataInfo.total(partition.shards)
    return replace(report, info=info, fingerprint=partition.fingerprint, partition=partition)


def _counted(report: Report, shard: Shard) -> Report:
    info = DataInfo.total([report.info, DataInfo.of(shard.points)])
    return replace(report, info=info, fingerprint=report.fingerprint + fingerprint_of(shard))


def _answered(report: Report, operation: Operation[Any], shard: Shard) -> Report:
    reply = operation(shard)
    return replace(report, reply=reply if report.reply is None else merged([report.reply, reply]))


def _troubled(report: Report, error: Exception) -> Report:
    if isinstance(error, OSError):
        return replace(report, trouble="disk", detail=error.strerror or str(error), reply=None)
    trouble: Literal["lost", "input"] = "lost" if isinstance(error, Lost) else "input"
    return replace(report, trouble=trouble, detail=str(error), reply=None)
