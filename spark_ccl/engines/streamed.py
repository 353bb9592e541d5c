"""In-process engines for points that arrive in batches, and may not fit in memory."""

from __future__ import annotations

import shutil
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path

from spark_ccl.engines.local import InProcessEngine, LocalEngine
from spark_ccl.engines.prefetch import prefetched
from spark_ccl.engines.sample import KeySummary, Sample, SummarizeKeys
from spark_ccl.engines.shard_files import Partition, PartitionWriter, ShardLost, held_bytes
from spark_ccl.errors import ClusterError
from spark_ccl.shard.data.points import Points, concatenated
from spark_ccl.shard.info import DataInfo
from spark_ccl.shard.operation import Operation, Reply, sum_replies
from spark_ccl.shard.shard import Shard
from spark_ccl.storage.temporary import temporary_disk_explained, temporary_folder

HELD_BYTES = 192 << 20
"""Points that take more than this, with their state, go to disk."""
_SHARD_BYTES = 1 << 30
_WORKING_ROWS = 1 << 21
"""An operation makes arrays with an entry for each row. A shard has at most this many."""
_MOST_KEPT_MAPPED = 48
"""A mapped shard keeps three files open, and macOS allows a process 256."""

Read = Callable[[], Iterable[Points]]
"""Gives the same batches each time that it is called."""


class MappedEngine(InProcessEngine):
    """Shards on disk, in the files that an executor uses. All threads work on one at a time."""

    def __init__(self, partition: Partition) -> None:
        super().__init__()
        self.info = self.whole = DataInfo.total(partition.shards)
        self._partition = partition
        # Mapping them anew for each operation costs a page fault for every few rows.
        few = len(partition.shards) <= _MOST_KEPT_MAPPED
        self._kept = list(partition.mapped(0, 1)) if few else []

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        try:
            with temporary_disk_explained():
                return sum_replies(map(operation, self._kept or self._partition.mapped(0, 1)))
        except ShardLost:
            raise ClusterError(
                f"The points in {self._partition.path} were removed during the fit. Set TMPDIR to "
                "a folder that nothing cleans, and run it again."
            ) from None

    def __exit__(self, *error: object) -> None:
        self._kept = []


class SampledEngine(InProcessEngine):
    """Another engine holds the sample. The rest of the rows are read again when they are needed."""

    def __init__(self, sample: InProcessEngine, whole: DataInfo, read: Read) -> None:
        super().__init__()
        self.info, self.whole = sample.info, whole
        self._sample, self._read = sample, read

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        return self._sample.run(operation, description)

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        with closing(prefetched(self._read())) as batches:
            return sum_replies(operation(Shard(points, transient=True)) for points in batches)


@contextmanager
def engine_for(read: Read, rows: int, sample: int | None, seed: int) -> Iterator[InProcessEngine]:
    """An engine for about ``rows`` points, which keeps them on disk if they are many."""
    engine: AbstractContextManager[InProcessEngine]
    with closing(prefetched(read())) as batches:
        first, more = _first_batches(batches)
        if not more:
            engine = LocalEngine(concatenated(list(_drained(first))), sample=sample, seed=seed)
        elif sample is None or sample >= rows:
            engine = _on_disk(chain(_drained(first), batches))
        else:
            engine = _sampled(chain(_drained(first), batches), read, rows, sample, seed)
        with engine as entered:
            yield entered


def _first_batches(batches: Iterator[Points]) -> tuple[deque[Points], bool]:
    """Read batches up to HELD_BYTES. Returns them, and whether that limit was reached."""
    first: deque[Points] = deque()
    size = 0
    for points in batches:
        first.append(points)
        if (size := size + held_bytes(points)) > HELD_BYTES:
            return first, True
    return first, False


def _drained(held: deque[Points]) -> Iterator[Points]:
    while held:
        yield held.popleft()


def _holding(batches: Iterable[Points]) -> AbstractContextManager[InProcessEngine] | None:
    """An engine for these points, in memory or on disk. None if there are no points."""
    filled = filter(len, batches)
    first, more = _first_batches(filled)
    if more:
        return _on_disk(chain(_drained(first), filled))
    return LocalEngine(concatenated(list(_drained(first)))) if first else None


@contextmanager
def _on_disk(batches: Iterator[Points]) -> Iterator[MappedEngine]:
    with temporary_disk_explained():
        folder = Path(tempfile.mkdtemp(prefix="spark_ccl-", dir=temporary_folder()))
    try:
        with MappedEngine(_written(batches, folder)) as engine:
            yield engine
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _written(batches: Iterator[Points], folder: Path) -> Partition:
    writer = None
    for points in batches:
        if writer is None:
            shard_bytes = min(_SHARD_BYTES, _WORKING_ROWS * held_bytes(points) // len(points))
            writer = PartitionWriter(folder, shard_bytes)
        # Not around the loop, where an OSError would be the input's.
        with temporary_disk_explained():
            writer.append(points)
    assert writer is not None
    with temporary_disk_explained():
        return writer.finish()


@contextmanager
def _sampled(
    batches: Iterator[Points], read: Read, rows: int, size: int, seed: int
) -> Iterator[InProcessEngine]:
    """An engine that keeps only a sample.

    The right sample is known only once all rows have been seen. So the first reading keeps the
    sample that the number of rows predicts. That is the right one unless rows have weights or many
    copies, and only then are they read again.
    """
    likely, census = Sample(seed, (size << 64) // rows), _Census(seed)
    with ExitStack() as stack:
        held = _holding(likely(census.counted(points)) for points in batches)
        engine = None if held is None else stack.enter_context(held)
        assert census.summary is not None
        chosen = Sample.of(census.summary, size, seed)
        if chosen is None or chosen.bound != likely.bound or chosen.chance:
            stack.close()
            held = _holding(map(chosen, map(Shard, prefetched(read())))) if chosen else None
            engine = None if held is None else stack.enter_context(held)
        if engine is None or engine.info.rows == census.info.rows:
            stack.close()
            yield stack.enter_context(_on_disk(prefetched(read())))
        else:
            yield stack.enter_context(SampledEngine(engine, census.info, read))


class _Census:
    """What is known of all the points that have gone by."""

    def __init__(self, seed: int) -> None:
        self.info = DataInfo()
        self.summary: KeySummary | None = None
        self._summarize = SummarizeKeys(seed)

    def counted(self, points: Points) -> Shard:
        shard = Shard(points)
        summary = self._summarize(shard)
        self.summary = summary if self.summary is None else sum_replies([self.summary, summary])
        self.info = DataInfo.total([self.info, DataInfo.of(points)])
        return shard
