"""A view of another engine, whose rows have only the columns that are in use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.kernels.layout import SparseRows
from spark_ccl.shard.data.columns import narrowed, widened
from spark_ccl.shard.operation import Operation, Reply
from spark_ccl.shard.shard import Shard

_FEW_VALUES = 1 << 18
"""Centers with fewer values than this cost less than the pass that would find the columns."""


class Usage(NamedTuple):
    columns: list[np.ndarray]
    entries: int


class FindUsage(Operation[Usage]):
    def __call__(self, shard: Shard) -> Usage:
        rows, used = shard.points.in_layout(True).rows, np.zeros(shard.points.dimensions, bool)
        assert isinstance(rows, SparseRows)
        used[entries := rows.columns[rows.starts[0] : rows.starts[-1]]] = True
        return Usage([np.flatnonzero(used)], len(entries))


@dataclass(frozen=True, eq=False)
class InColumns(Operation[Reply]):
    operation: Operation[Reply]
    columns: np.ndarray
    reply_bytes = property(lambda self: self.operation.reply_bytes)
    multiply_adds = property(lambda self: self.operation.multiply_adds)

    def __call__(self, shard: Shard) -> Reply:
        return self.operation(shard.seen_as(narrowed(shard.points, self.columns)))


class Narrowed:
    """An ``Engine``. The rows outside a sample may use other columns: ask ``wide`` about those."""

    def __init__(self, wide: Engine, columns: np.ndarray) -> None:
        self.wide, self.columns = wide, columns
        self.info, self.whole = replace(wide.info, dimensions=len(columns)), wide.whole
        self.is_sampled = wide.is_sampled
        self.memory, self.limit = wide.memory, wide.limit
        self.divide, self.regroup, self.file = wide.divide, wide.regroup, wide.file

    @classmethod
    def if_cheaper(cls, engine: Engine, k: int, also: Iterable[np.ndarray]) -> Narrowed | None:
        """The view for k centers, with the columns of the rows and those in ``also``."""
        d = engine.info.dimensions
        if isinstance(engine, cls) or not engine.info.sparse or k * d < _FEW_VALUES:
            return None
        usage = engine.run(FindUsage(), "find the columns in use")
        columns = np.unique(np.concatenate([[0], *usage.columns, *also]))
        # Each pass renumbers every entry, and is spared the centers' other columns.
        pays = 2 * len(columns) <= d and usage.entries <= k * (d - len(columns))
        return cls(engine, columns) if pays else None

    def run(self, operation: Operation[Reply], description: str = "") -> Reply:
        return self.wide.run(InColumns(operation, self.columns), description)

    def run_on_all(self, operation: Operation[Reply], description: str = "") -> Reply:
        assert not self.is_sampled
        return self.run(operation, description)

    def widened(self, centers: np.ndarray) -> np.ndarray:
        return widened(centers, self.columns, self.wide.info.dimensions)
