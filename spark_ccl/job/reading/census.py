"""One pass over the input that counts its rows and tallies its columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from spark_ccl.job.reading.batch import Batch, Piece
from spark_ccl.job.reading.formats import no_rows
from spark_ccl.job.reading.schema import Kind, Schema
from spark_ccl.job.reading.tally import Cell, Tally, tally_values, tally_vectors
from spark_ccl.job.site import Table


@dataclass
class Census:
    tallies: dict[str, Tally]
    rows: int = 0
    ends: dict[Piece, int] = field(default_factory=dict)

    def add(self, other: Census) -> None:
        self.rows += other.rows
        self.ends |= other.ends
        for name, tally in other.tallies.items():
            self.tallies[name].add(tally)

    def place(self, cell: Cell) -> str:
        """A cell's row within its file, however the file was cut into pieces."""
        file, start = cell.piece
        before = sum(end for at, end in self.ends.items() if at.file == file and at.start < start)
        return f"row {before + cell.row:,} of {file}"


def take_census(table: Table, columns: list[str]) -> Census:
    census = Census({name: Tally() for name in columns})
    for part in table.gather(columns, partial(_count, table.schema, columns)):
        census.add(part)
    if census.rows == 0:
        raise no_rows(table.schema.source)
    return census


def _count(schema: Schema, columns: list[str], batches: Iterator[Batch]) -> Census:
    census = Census({name: Tally() for name in columns})
    for batch in batches:
        tallies = {
            name: tally_vectors(batch, name)
            if schema.kinds[name] is Kind.VECTOR
            else tally_values(batch, name, schema.decimal)
            for name in columns
        }
        census.add(Census(tallies, len(batch.data), {batch.piece: batch.end}))
    return census
