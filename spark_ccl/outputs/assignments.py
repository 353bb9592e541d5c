"""The rows of assignments/: the input's columns, then each row's cluster and distance."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from spark_ccl.errors import ClusterError, ClusteringWarning
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.columns.names import distinct
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.labelling.labeller import Labeller
from spark_ccl.outputs.columns import OutputColumns, kept_columns
from spark_ccl.outputs.float16 import PARQUET_HAS_FLOAT16, without_float16
from spark_ccl.outputs.options import OutputOptions
from spark_ccl.outputs.stats import StatsPlan
from spark_ccl.saved.model import SavedModel

_ADDED = ["prediction", "distance", "nearest", "nearest_distances"]


@dataclass(frozen=True, eq=False)
class Assignments:
    """How to label the input's rows, and which columns to write. Both engines' writers use it."""

    model: SavedModel
    features: Features
    columns: OutputColumns
    nearest: int
    """How many centers to list for each row; 0 for no list."""
    format: str
    rows: int
    """How many rows the input had when it was first read."""
    how_to_drop: str
    device: str

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        model: SavedModel,
        options: OutputOptions,
        warn: Callable[[str], None],
    ) -> Assignments:
        nearest, k = options.nearest or 0, len(model.centers)
        if nearest > k:
            warn(f"--nearest is {nearest:,}, but the model has {k:,}, so each row lists them all.")
        usual = _ADDED if nearest else _ADDED[:2]
        added = distinct(usual, dataset.schema.kinds)
        for wanted, name in zip(usual, added, strict=True):
            if name != wanted:
                warn(f"The input has a column called {wanted}, so the new one is called {name}.")
        schema, features = dataset.schema, dataset.features
        kept = kept_columns(schema, options)
        columns = OutputColumns(kept, added, dataset.numeric, features.decimal, schema.fields)
        return cls(
            model,
            features,
            columns,
            nearest,
            options.output_format,
            dataset.rows,
            dataset.asked.how_to_drop,
            options.device,
        )

    @property
    def added(self) -> list[str]:
        return self.columns.added

    def unwritten(self) -> Assignments:
        """For rows that are only added up: no column is read for the sake of writing it."""
        return replace(self, columns=replace(self.columns, kept=[]))

    @cached_property
    def labeller(self) -> Labeller:
        """The function that labels a batch of feature rows, given in the user's units."""
        return Labeller(
            self.model,
            self.features.name,
            self.nearest,
            how_to_drop=self.how_to_drop,
            device=self.device,
        )

    def labels(self, data: pa.RecordBatch) -> pa.StructArray:
        """The new columns, for a batch that holds the features as the input has them."""
        return self.labeller(self.features.rows(data))

    def needed(self, plan: StatsPlan | None) -> list[str]:
        """The input's columns that must be read."""
        measured = self.columns.stats_columns(plan)
        names = dict.fromkeys([*self.columns.kept, *self.features.columns, *measured])
        return [name for name in names if name not in self.added]

    def joined(self, data: pa.RecordBatch, labels: pa.StructArray) -> pa.RecordBatch:
        """The labelled rows, with every column that was read."""
        names = [*data.schema.names, *self.added]
        joined = pa.record_batch([*data.columns, *labels.flatten()], names)
        return joined.replace_schema_metadata(data.schema.metadata)

    def check_count(self, written: int, folder: str) -> None:
        """Raise if fewer rows were written than were read, and warn if more were."""
        counts = f"{self.rows:,} rows were read, but {written:,} were written"
        if written < self.rows:
            raise ClusterError(
                f"{counts} to {folder}. Check that the input did not change during the job, and on "
                "a cluster that all the machines share the output folder."
            )
        if written > self.rows:
            message = f"{counts}, so the input grew during the job. The counts shown are too low."
            warnings.warn(message, ClusteringWarning, stacklevel=1)


def write_parquet(
    file: pa.NativeFile, first: pa.RecordBatch, rest: Iterable[pa.RecordBatch] = ()
) -> None:
    if not PARQUET_HAS_FLOAT16:
        first, rest = without_float16(first), map(without_float16, rest)
    with pq.ParquetWriter(file, first.schema, write_page_index=False) as writer:
        for data in chain([first], rest):
            writer.write_table(pa.Table.from_batches([data]).cast(first.schema))


def as_parquet(data: pa.RecordBatch, schema: pa.Schema) -> pa.Buffer:
    """A whole file of these rows, with the types of the ``schema``."""
    if not data.schema.equals(schema, check_metadata=True):
        data = pa.RecordBatch.from_arrays(
            [*map(pa.Array.cast, data.columns, schema.types)], schema=schema
        )
    write_parquet(file := pa.BufferOutputStream(), data)
    return file.getvalue()
