"""A table held in this process."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from spark_ccl.engines.local import LocalEngine
from spark_ccl.job.reading.batch import Batch
from spark_ccl.job.reading.features import Features
from spark_ccl.job.reading.schema import Schema
from spark_ccl.job.site import Reply
from spark_ccl.job.writing import sheet
from spark_ccl.job.writing.assignments import Assignments
from spark_ccl.job.writing.location import Location
from spark_ccl.shard.arrow import from_arrow, joined

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


@dataclass(eq=False)
class LocalTable:
    schema: Schema
    batches: list[Batch]

    def gather(self, columns: list[str], task: Callable[[Iterator[Batch]], Reply]) -> list[Reply]:
        return [task(iter(self.batches))]

    def engine(self, features: Features, cosine: bool) -> LocalEngine:
        parts = [
            from_arrow(rows, weights, cosine=cosine, name=features.name)
            for batch in self.batches
            for rows, weights in features.points(batch.data)
        ]
        return LocalEngine(joined(parts, features.name))

    def write(self, assignments: Assignments, folder: Location) -> None:
        folder.make_folder()
        path = str(folder / f"part-00000.{assignments.format}")
        labelled = assignments.label(batch.data for batch in self.batches)
        first = next(labelled)
        if assignments.format == "csv":
            with open(path, "wb") as file:
                file.write(sheet.marked(sheet.header(first.schema.names)))
                file.writelines(map(sheet.lines, chain([first], labelled)))
            return
        schema = first.schema.with_metadata(self._spark_metadata(first.schema.names))
        with open(path, "wb") as file, pq.ParquetWriter(file, schema) as writer:
            for data in chain([first], labelled):
                writer.write_table(pa.Table.from_batches([data]).cast(schema))

    def _spark_metadata(self, names: list[str]) -> dict[bytes, str]:
        """Spark's own note of the input's types, by which it knows a vector column again."""
        stored = (self.batches[0].data.schema.metadata or {}).get(_SPARK_SCHEMA)
        fields = json.loads(stored)["fields"] if stored else []
        if [field["name"] for field in fields] != names[:-2]:
            return {}
        for name, kind in zip(names[-2:], ("integer", "double"), strict=True):
            fields.append({"name": name, "type": kind, "nullable": True, "metadata": {}})
        return {_SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields})}
