"""A command's input on Spark as one side of a join, which also writes the results."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import pyarrow as pa
from pyspark.sql import DataFrame

from spark_ccl.engines.spark.jobs import mapped
from spark_ccl.engines.spark.session import described
from spark_ccl.errors import InputError
from spark_ccl.inputs.columns.names import listed
from spark_ccl.inputs.files.content import no_rows
from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.inputs.spark.decoding import Decoder
from spark_ccl.inputs.spark.locations import address
from spark_ccl.inputs.spark.tables import SparkTable
from spark_ccl.joining.index import Index
from spark_ccl.joining.reading import Reader
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.spark.frames import decisions
from spark_ccl.joining.spark.side import Reply, SparkSide, count_of
from spark_ccl.outputs import sheet
from spark_ccl.outputs.spark import encoding, raw_files
from spark_ccl.outputs.spark.arrival import rows_in
from spark_ccl.storage.location import Location


@dataclass(frozen=True, eq=False, kw_only=True)
class SparkFileSide(SparkSide):
    dataset: Dataset

    @classmethod
    def of(cls, dataset: Dataset, reader: Reader) -> SparkFileSide:
        table = cast(SparkTable, dataset.table)
        if reader.id is None:
            raise InputError(
                "On Spark each row needs an id. Give --id-col a column of distinct whole numbers "
                f"or texts. There are: {listed(list(table.schema.kinds))}."
            )
        if (first := table.first_rows([reader.id])) is None:
            raise no_rows(table.schema.source)
        id_type = "long" if reader.ids(first).type == pa.int64() else "string"
        df, decode = table.encoded([reader.id])
        ids = mapped(df, partial(_ids, decode, reader), f"id {id_type}")
        df, decode = table.encoded(reader.columns)
        count, dimensions = count_of(ids, reader.id), dataset.features.dimensions
        return cls(df, partial(_read, decode, reader), ids, count, dimensions, dataset=dataset)

    def gather(self, task: Callable[[Rows], Reply]) -> list[Reply]:
        with self.dataset.bad_rows_named():
            return super().gather(task)

    def write_matches(
        self, rows: Any, index: Index, wanted: Wanted, cosine: bool, folder: Location, format: str
    ) -> int:
        _write(self.matches(rows, index, wanted, cosine), folder, format)
        return rows_in(self.df.sparkSession, folder, format)

    def write_decisions(self, dropped: pa.Table, folder: Location, format: str) -> None:
        _write(decisions(self, dropped), folder, format)


def _read(decode: Decoder, reader: Reader, batches: Any) -> Iterator[Rows]:
    return reader(decode(batches))


def _ids(decode: Decoder, reader: Reader, batches: Any) -> Iterator[pa.RecordBatch]:
    return (pa.record_batch([reader.ids(batch.data)], ["id"]) for batch in decode(batches))


def _write(df: DataFrame, folder: Location, format: str) -> None:
    with described(df.sparkSession, f"write {folder.name}"):
        if format == "csv":
            raw_files.write_csv(mapped(df, partial(_lines, df.columns), "value string"), folder)
        else:
            df.write.parquet(address(df.sparkSession, folder))


def _lines(names: list[str], batches: Any) -> Iterator[pa.RecordBatch]:
    """CSV as this process writes it, so that no text runs as a formula."""
    texts = (pa.array([sheet.lines(data)[:-1].decode()]) for data in filter(len, batches))
    return iter(encoding.with_header(names, (pa.record_batch([t], ["value"]) for t in texts)))
