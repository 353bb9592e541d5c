"""Regrouping: dealing an executor's rows out among its tasks, so that each holds a region of space.

A task's work and reply grow with the number of clusters that it has a row of. With rows in any
order and many tasks, that is nearly every cluster, for two or three rows each. By region it is
under a third as many.

It takes two passes. ``WriteRegionKeys`` gives each row a key, and ``GatherRegion`` copies a range
of keys for each task. The rows stay on their executor, and the ingested partitions stay as they
are. So if anything is lost, the fit goes back to those.
"""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spark_ccl.engines.engine import RegionOf
from spark_ccl.engines.shard_files import Partition, PartitionWriter, ShardLost
from spark_ccl.engines.spark.broadcast import Payload
from spark_ccl.engines.spark.executor import Executor, write_once
from spark_ccl.engines.spark.messages import Message, TaskId, TaskReport
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.shard.arrays import read_only
from spark_ccl.shard.info import DataInfo

_SPLIT_BITS = 4
"""A row's key is its region and this many bits of its hash, so that a large region can be split."""
_COPIED_VALUES = 1 << 20


class KeyCounts(NamedTuple):
    member: TaskId
    counts: np.ndarray
    """How many of the task's rows have each key."""
    has_room: bool
    """Whether the disk has room for twice the rows of the task's whole team."""


@dataclass(frozen=True)
class WriteRegionKeys:
    """Write the keys of a task's rows to a file that the other tasks of its executor can read."""

    region_of: Payload
    ingest: str
    parts: dict[int, int]
    teams: dict[Executor, list[TaskId]]

    def __call__(self, token: bytes, part: int) -> list[Message]:
        stored: TaskReport = loads(token)
        member, team = (stored.index, part), self.teams.get(Executor.here(), [])
        if member not in team or stored.partition is None:
            return []
        region_of: RegionOf = loads(self.region_of.body)
        parts, folder = self.parts[stored.index], stored.partition.folder
        try:
            with stored.partition.locked(part, parts) as shards:
                keys = [
                    region_of(shard.points) << _SPLIT_BITS
                    | (shard.hashes % (1 << _SPLIT_BITS)).astype(np.int32)
                    for shard in shards
                ]
            write_once(_marks(self.ingest, member), dumps((stored.partition, parts, keys)))
            size = sum(path.stat().st_size for path in folder.glob("*.points.arrow")) / parts
            has_room = shutil.disk_usage(folder).free > 2 * size * len(team)
        except (OSError, ShardLost):
            return []
        return [(0, dumps(KeyCounts(member, np.bincount(np.concatenate(keys)), has_room)))]


def key_ranges(team: list[KeyCounts]) -> dict[TaskId, range]:
    """For each task of a team, a range of keys with about as many rows as the others' have."""
    counts = np.zeros(max(len(each.counts) for each in team), np.int64)
    for each in team:
        counts[: len(each.counts)] += each.counts
    middles = (np.cumsum(counts) - counts / 2) / counts.sum()
    cuts = [*np.searchsorted(middles, np.arange(len(team)) / len(team)).tolist(), len(counts)]
    return {each.member: range(cuts[at], cuts[at + 1]) for at, each in enumerate(team)}


@dataclass(frozen=True)
class GatherRegion:
    """Copy the rows in a task's range of keys, from all its team's partitions into a new one."""

    ingest: str
    teams: dict[Executor, list[TaskId]]
    ranges: dict[TaskId, range]
    shard_bytes: int

    def __call__(self, token: bytes, part: int) -> list[Message]:
        stored: TaskReport = loads(token)
        member, team = (stored.index, part), self.teams.get(Executor.here(), [])
        if member not in team or stored.partition is None:
            return []
        try:
            folder = Path(tempfile.mkdtemp(prefix="region-", dir=stored.partition.folder))
            writer = PartitionWriter(folder, self.shard_bytes)
            for other in team:
                self._copy(other, self.ranges[member], writer)
            region = writer.finish()
            write_once(_pointer(stored.partition, part), dumps(region))
        except (OSError, ShardLost):
            return []
        info = DataInfo.total(region.shards)
        return [(0, dumps(TaskReport(*member, info=info, fingerprint=region.fingerprint)))]

    def _copy(self, source: TaskId, wanted: range, writer: PartitionWriter) -> None:
        partition, parts, all_keys = loads(_marks(self.ingest, source).read_bytes())
        for shard, keys in zip(partition.mapped(source[1], parts), all_keys, strict=True):
            points = shard.points
            chosen = np.flatnonzero((keys >= wanted.start) & (keys < wanted.stop))
            step = max(_COPIED_VALUES // points.dimensions, 1)
            for start in range(0, len(chosen), step):
                rows = chosen[start : start + step]
                weights = points.weights[rows] if len(points.weights) else points.weights
                writer.append(replace(points.take(rows), weights=read_only(weights)))


def region_for(partition: Partition, part: int) -> Partition:
    """What ``GatherRegion`` made for the task of this part."""
    try:
        return loads(_pointer(partition, part).read_bytes())
    except (FileNotFoundError, EOFError) as error:
        raise ShardLost from error


def _marks(ingest: str, member: TaskId) -> Path:
    return Executor.here().root(ingest) / "keys" / "{}-{}".format(*member)


def _pointer(partition: Partition, part: int) -> Path:
    return partition.folder / f"part-{part}.region"
