"""From a caller's object, or from the batches of a table, to rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.errors import InputError, warn
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.columns.names import listed
from spark_ccl.inputs.columns.numbers import is_text, parse
from spark_ccl.inputs.local_table import LocalTable
from spark_ccl.inputs.preparing.asked import Selection
from spark_ccl.inputs.preparing.dataset import Dataset, dataset_for_fit, dataset_for_model
from spark_ccl.inputs.python import frames
from spark_ccl.inputs.python.streams import is_streamed, open_table
from spark_ccl.inputs.table import Batch, Table
from spark_ccl.joining.rows import Rows
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import Preparation
from spark_ccl.shard.data.arrow import from_arrow, in_large_batches
from spark_ccl.shard.data.points import concatenated
from spark_ccl.shard.data.validation import from_array


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a table's batches into rows, in this process or in a task."""

    features: Features
    cosine: bool
    id: str | None
    """The column of ids. Without one, rows are numbered from 0."""
    prefer: str | None
    numeric: dict[str, bool]
    """As in ``Dataset``: the text columns that stand for numbers."""

    @classmethod
    def of(cls, dataset: Dataset, cosine: bool, id: str | None, prefer: str | None) -> Reader:
        numeric, stats = dataset.numeric, dataset.profile.columns.get(prefer or "")
        if prefer and dataset.schema.dialect and stats and stats.numbers and not stats.words:
            numeric = {prefer: False} | numeric
        return cls(dataset.features, cosine, id, prefer, numeric)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.features.columns, *filter(None, [self.id, self.prefer])]))

    def __call__(self, batches: Iterable[Batch]) -> Iterator[Rows]:
        seen, name = 0, self.features.name
        for data in filter(len, (batch.data for batch in batches)):
            names = {"id": self.ids(data) if self.id else np.arange(seen, seen + len(data))}
            if self.prefer:
                names["prefer"] = as_preference(self._typed(data, self.prefer), self.prefer)
            blocks = self.features.points(data)
            parts = [from_arrow(rows, cosine=self.cosine, name=name) for rows, _ in blocks]
            yield Rows(pa.table(names), concatenated(list(in_large_batches(parts, name))))
            seen += len(data)

    def ids(self, data: pa.RecordBatch) -> pa.Array:
        assert self.id is not None
        return as_ids(self._typed(data, self.id), self.id)

    def _typed(self, data: pa.RecordBatch, name: str) -> pa.Array:
        if name not in self.numeric:
            return data.column(name)
        values = pa.array(parse(data.column(name), self.features.decimal).values, from_pandas=True)
        return values.cast(pa.int64()) if self.numeric[name] else values


def as_ids(column: pa.Array, name: str) -> pa.Array:
    """Ids as int64 or as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count:
        raise null_id(name)
    if is_text(column.type):
        return column.cast(pa.string())
    if not pa.types.is_integer(column.type):
        raise InputError(
            f"Column {name!r} is of type {column.type}, but ids must be whole numbers or text. "
            "Cast it, or name another column."
        )
    too_large = column.type == pa.uint64()
    return column.cast(pa.string() if too_large else pa.int64())


def as_preference(column: pa.Array | pa.ChunkedArray, name: str) -> pa.Array | pa.ChunkedArray:
    """The column in a type that Arrow can sort."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return column.cast(kind.value_type)
    if pa.types.is_float16(kind):
        return pa.array(np.asarray(column, np.float64))
    if pa.types.is_nested(kind):
        raise InputError(
            f"{name!r} holds values of type {kind}, which have no order to prefer rows by. Give "
            "numbers, dates or text."
        )
    return column


def null_id(name: str) -> InputError:
    return InputError(f"Column {name!r} has a null, which names no row. Give every row an id.")


def repeated_id(name: str, example: object, count: int) -> InputError:
    return InputError(
        f"Column {name!r} has the id {example!r} in {count:,} rows. Give every row an id of its "
        "own, or name another column."
    )


def rows_in(dataset: Dataset, reader: Reader) -> Rows:
    """All the rows of a table in this process."""
    assert isinstance(dataset.table, LocalTable)
    with dataset.bad_rows_named():
        rows = Rows.joined(list(reader(dataset.table.batches(reader.columns))))
    if reader.id and pc.count_distinct(rows.names["id"]).as_py() < len(rows):
        values, counts = rows.names["id"].value_counts().flatten()
        most = int(np.argmax(counts))
        raise repeated_id(reader.id, values[most].as_py(), counts[most].as_py())
    return rows


def dataset_of(table: Table, asked: Selection, like: Preparation | None, cosine: bool) -> Dataset:
    """The table's features. If another table's were single columns, they are found by name."""
    if like is None or not like.columns:
        return dataset_for_fit(table, asked, cosine)
    model = SavedModel(np.zeros((1, len(like.names))), "euclidean", like)
    return dataset_for_model(table, asked, model)


def rows_of(
    data: object,
    cosine: bool,
    features_col: str | None,
    prefer: object = None,
    like: Preparation | None = None,
    name: str = "points",
) -> tuple[Rows, Preparation | None]:
    """Numbered rows from anything that ``cluster`` takes, and the columns that they came from."""
    column, preparation = prefer if isinstance(prefer, str) else None, None
    asked = Selection(features_col, spelling="argument")
    if is_streamed(data):
        with open_table(data) as table:
            column = column and table.schema.named(column, "prefer")
            asked = replace(asked, exclude=[column] if column else [])
            dataset = dataset_of(table, asked, like, cosine)
            for warning in dataset.warnings:
                warn(warning)
            rows = rows_in(dataset, Reader.of(dataset, cosine, None, column))
        preparation = dataset.features.preparation
    elif frames.is_frame(data):
        if column:
            data, prefer = _without_column(data, column)
            column = None
        if like and like.columns:
            points = frames.read_for_model(data, None, cosine, like)
        else:
            asked = Selection.of("argument", features_col and [features_col])
            points, preparation = frames.read_for_fit(data, None, cosine, None, asked)
        rows = Rows.numbered(points)
    elif named := column or features_col:
        raise InputError(f"{name} is no table, so it has no column {named!r}. Pass a table.")
    else:
        rows = Rows.numbered(from_array(data, cosine=cosine, name=name))
    if prefer is not None and not column:
        names = rows.names.append_column("prefer", _given_values(prefer, len(rows)))
        rows = replace(rows, names=names)
    return rows, preparation


def _without_column(frame: Any, name: str) -> tuple[Any, Any]:
    """A pandas, Polars or Arrow table without this column, and the column."""
    is_arrow = isinstance(frame, pa.Table | pa.RecordBatch)
    names = list(frame.schema.names if is_arrow else getattr(frame, "columns", []))
    if name not in names:
        raise InputError(
            f"prefer names {name!r}, but there is no such column. There are: "
            f"{listed([*map(str, names)])}."
        )
    others = [each for each in names if each != name]
    return frame.select(others) if is_arrow else frame[others], frame[name]


def _given_values(prefer: Any, count: int) -> pa.Array | pa.ChunkedArray:
    advice = f"prefer must name a column, or give one value for each of the {count:,} rows"
    try:
        if not isinstance(prefer, pa.Array | pa.ChunkedArray):
            prefer = pa.array(np.asarray(prefer), from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"{advice}: {error}.") from None
    if len(prefer) != count:
        raise InputError(f"{advice}, not {len(prefer):,}.")
    return as_preference(prefer, "prefer")
