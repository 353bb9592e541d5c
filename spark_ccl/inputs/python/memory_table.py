"""A frame or an array as a ``Table``, so that it is prepared and described as a file is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_ccl.engines.local import LocalEngine
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.files.content import Part
from spark_ccl.inputs.table import FIRST_ROWS, Batch, Reply, Schema
from spark_ccl.settings import Settings
from spark_ccl.shard.data.arrow import from_arrow
from spark_ccl.shard.data.points import concatenated

_BATCH_BYTES = 8 << 20
_BATCH_ROWS = 1 << 14


@dataclass(eq=False)
class MemoryTable:
    schema: Schema
    data: pa.Table

    @classmethod
    def of(cls, source: str, columns: dict[str, pa.Array | pa.ChunkedArray]) -> MemoryTable:
        types = {name: column.type for name, column in columns.items()}
        return cls(Schema(source, "in memory", types), pa.table(columns))

    def batches(self, columns: list[str]) -> Iterator[Batch]:
        """The rows in order. They are numbered from 0, as Python does."""
        chosen, seen = self.data.select(columns), 0
        step = min(_BATCH_ROWS, 1 + _BATCH_BYTES * len(chosen) // max(chosen.nbytes, 1))
        for data in filter(len, chosen.to_batches(step)):
            numbers = np.arange(seen, seen := seen + len(data))
            yield Batch(Part(self.schema.source), data, numbers, seen)

    def count(self) -> int:
        return len(self.data)

    def first_rows(self, columns: list[str]) -> pa.RecordBatch | None:
        first = self.data.select(columns).slice(0, FIRST_ROWS).combine_chunks()
        return next(filter(len, first.to_batches()), None)

    def gather(self, columns: list[str], task: Callable[[Iterator[Batch]], Reply]) -> list[Reply]:
        return [task(self.batches(columns))]

    def engine(self, features: Features, settings: Settings) -> LocalEngine:
        preparation = features.preparation
        if features.vector and preparation.missing == "error" and not preparation.changes_values:
            # Left whole, the vectors need no copy.
            batches = self.data.select(features.needed).to_batches()
        else:
            batches = [batch.data for batch in self.batches(features.needed)]
        parts = [
            from_arrow(rows, weights, cosine=settings.cosine, name=features.name)
            for data in batches
            for rows, weights in features.points(data)
        ]
        points = concatenated(parts) if parts else from_arrow(pa.array([]))
        return LocalEngine(points, sample=settings.sample, seed=settings.seed)
