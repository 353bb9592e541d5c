"""A command's input as one side of a join, which also writes the results."""

from __future__ import annotations

from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from spark_ccl.inputs.preparing.dataset import Dataset
from spark_ccl.joining.duplicates import decisions
from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import Matches
from spark_ccl.joining.reading import Reader, rows_in
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.sides import LocalSide, Side, search_by_index
from spark_ccl.outputs import sheet
from spark_ccl.storage.location import Location


class FileSide(Side, Protocol):
    def write_matches(
        self, rows: Any, index: Index, wanted: Wanted, cosine: bool, folder: Location, format: str
    ) -> int:
        """Search ``rows``, a side of the same kind, and write and count the matches."""

    def write_decisions(self, dropped: pa.Table, folder: Location, format: str) -> None:
        """Write whether each row is kept."""


class LocalFileSide(LocalSide):
    @classmethod
    def of(cls, dataset: Dataset, reader: Reader) -> LocalFileSide:
        return cls(rows_in(dataset, reader))

    def write_matches(
        self, rows: Any, index: Index, wanted: Wanted, cosine: bool, folder: Location, format: str
    ) -> int:
        found = search_by_index(self.rows, rows.rows, index, wanted)
        table = Matches.of(self.rows.names, rows.rows, *found).as_table(cosine)
        _write(table, folder, format)
        return len(table)

    def write_decisions(self, dropped: pa.Table, folder: Location, format: str) -> None:
        ids = self.rows.names["id"]
        _write(decisions(ids, dropped).add_column(0, "id", ids), folder, format)


def _write(table: pa.Table, folder: Location, format: str) -> None:
    folder.make_folder()
    with open(str(folder / f"part-00000.{format}"), "wb") as file:
        if format == "csv":
            file.write(sheet.marked(sheet.header(table.column_names)))
            file.writelines(map(sheet.lines, table.to_batches(1 << 16)))
        else:
            pq.write_table(table, file)
