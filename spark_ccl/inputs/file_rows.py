"""Turning the batches that a format reads into the table's rows, in the same way on both engines.

Every part of a file gets the same columns and types. Then come the columns from folder names such
as ``year=2024``, and then, if the format has no ids, columns for each row's file and row number.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.inputs import limits
from spark_ccl.inputs.columns.names import distinct
from spark_ccl.inputs.columns.vectors import is_list, is_vector, widened
from spark_ccl.inputs.files.content import Content, Part, damage_explained, no_rows
from spark_ccl.inputs.files.listing import Files
from spark_ccl.inputs.formats.format import SKIPPED, Extent, Format
from spark_ccl.inputs.formats.libsvm import SPARK_TYPES, spark_field
from spark_ccl.inputs.table import Batch, Schema

_BATCH_BYTES = 16 << 20
_BATCH_ROWS = 1 << 16
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_SPARK_NAMES = {"int32": "integer", "int64": "long", "date32[day]": "date", "string": "string"}


def extent_of(format: Format, content: Content) -> Extent:
    with format.damage_explained(content.file):
        return format.extent(content)


@dataclass(frozen=True, eq=False)
class FileRows:
    format: Format
    root: str
    own: pa.Schema
    """The columns that the files hold."""
    folders: pa.Schema
    """The columns that come from folder names such as ``year=2024``."""
    origin: tuple[str, ...]
    """The names of the added columns for each row's file and row number, or empty."""
    before: dict[Part, int]
    """The parts in order, each with the number of rows of its file that lie before it."""
    count: int | None
    """The number of rows, if the parts' extents tell it."""

    @staticmethod
    def needs_extents(format: Format) -> bool:
        return format.fixed_schema is None or format.has_no_ids

    @classmethod
    def of(cls, format: Format, files: Files, extents: dict[Part, Extent] | None) -> FileRows:
        own, count, before = format.fixed_schema, None, dict.fromkeys(extents or (), 0)
        if extents is not None:
            if not (filled := [each.schema for each in extents.values() if each.rows]):
                raise no_rows(files.source)
            with damage_explained(files.source, format.name):
                own = format.finished(format.merged(filled))
            cells = sum(each.rows * len(each.schema) for each in extents.values())
            rows = sum(each.rows for each in extents.values())
            limits.check_filled(rows, len(own), cells, files.source)
            totals = dict.fromkeys((part.file for part in extents), 0)
            for part in sorted(extents):
                before[part] = totals[part.file]
                totals[part.file] += extents[part].rows
            for file, total in totals.items():
                format.check_rows(file, total)
            count = None if format.keeps_blank_rows else sum(totals.values())
        if not own:
            raise no_rows(files.source)
        limits.check_columns(len(own), files.source)
        folders = _folder_columns(files, own) if files.whole_folder else pa.schema([])
        only_vectors = len(own) == 1 and is_vector(own.types[0]) and len(files.paths) > 1
        origin = ["file", "row"] if format.has_no_ids or only_vectors else []
        origin = distinct(origin, [*own.names, *folders.names])
        return cls(format, files.root, own, folders, tuple(origin), before, count)

    def schema(self, files: Files) -> Schema:
        remarks = [self.format.remark]
        if skipped := (self.own.metadata or {}).get(SKIPPED):
            remarks.append(f"Not read: {skipped.decode()}.")
        types = {field.name: field.type for field in self._full_schema()}
        dialect, remark = getattr(self.format, "dialect", None), " ".join(filter(None, remarks))
        folders = () if self.format.folders_are_features else tuple(self.folders.names)
        return Schema(files.source, self.format.name, types, dialect, remark, self.origin, folders)

    def read(self, content: Content, columns: list[str] | None = None) -> Iterator[Batch]:
        with self.format.damage_explained(content.file):
            found = self.format.read(content, self.own, columns)
            yield from self.completed(content.part, found, columns)

    def completed(
        self, part: Part, found: Iterable[pa.RecordBatch], columns: list[str] | None = None
    ) -> Iterator[Batch]:
        """The batches ``found`` in a part, cast to the table's types, with the added columns."""
        whole, seen = self._full_schema(), 0
        wanted = {*(columns or whole.names)}
        schema = pa.schema([field for field in whole if field.name in wanted], whole.metadata)
        constants = {**self._folders(part.file)}
        constants |= zip(self.origin[:1], [part.file.removeprefix(self.root)], strict=False)
        for data in (some for each in found for some in _slices(each)):
            data = self.format.conformed(data, self.own)
            held = dict(zip(data.schema.names, data.columns, strict=True))
            if self.origin:
                first = self.before.get(part, 0) + seen
                held[self.origin[1]] = pa.array(np.arange(first, first + len(data)))
            with damage_explained(part.file, self.format.name):
                arrays = [_column(field, held, constants, len(data)) for field in schema]
            batch = Batch.after(seen, part, pa.RecordBatch.from_arrays(arrays, schema=schema))
            seen = batch.end
            yield _without_blank_rows(batch, data) if self.format.keeps_blank_rows else batch

    def without_halves(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The batches with a matrix file's float16 widened to float32, as Spark cannot read
        float16.
        """
        for batch in batches:
            data = batch.data
            if self.format.has_no_ids and any(map(_is_float16_list, data.schema.types)):
                arrays = [
                    widened(c, np.float32) if _is_float16_list(c.type) else c for c in data.columns
                ]
                data = pa.record_batch(arrays, data.schema.names)
            yield batch._replace(data=data)

    def _folders(self, file: str) -> dict[str, str | None]:
        return _folder_values(file.removeprefix(self.root))

    def _full_schema(self) -> pa.Schema:
        added = [*self.folders, *map(pa.field, self.origin, (pa.string(), pa.int64()))]
        metadata = dict(self.own.metadata or {})
        if added and SPARK_TYPES in metadata:
            stated = json.loads(metadata[SPARK_TYPES])
            stated["fields"] += [spark_field(f.name, _SPARK_NAMES[str(f.type)]) for f in added]
            metadata[SPARK_TYPES] = json.dumps(stated).encode()
        # One file may have no nulls where another has some.
        return pa.schema([field.with_nullable(True) for field in (*self.own, *added)], metadata)


def _slices(data: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """The batch in slices, each small enough to convert without using much memory."""
    step = min(_BATCH_ROWS, 1 + _BATCH_BYTES * len(data) // max(1, data.nbytes))
    return (data.slice(start, step) for start in range(0, len(data), step))


def _is_float16_list(kind: pa.DataType) -> bool:
    return is_list(kind) and pa.types.is_float16(kind.value_type)


def _column(
    field: pa.Field, held: dict[str, pa.Array], constants: dict[str, str | None], rows: int
) -> pa.Array:
    if field.name in held:
        column = held[field.name]
        return column if column.type == field.type else column.cast(field.type)
    if constants.get(field.name) is None:
        return pa.nulls(rows, field.type)
    return pa.repeat(pa.array([constants[field.name]]).cast(field.type)[0], rows)


def _folder_values(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(key): None if text == _NO_VALUE else unquote(text) for key, text in pairs}


def _folder_columns(files: Files, own: pa.Schema) -> pa.Schema:
    texts: dict[str, set[str | None]] = {}
    for file in files.paths:
        for name, text in _folder_values(file.removeprefix(files.root)).items():
            texts.setdefault(name, set()).add(text)
    taken = {name.lower() for name in own.names}
    return pa.schema((n, _type_of(each)) for n, each in texts.items() if n.lower() not in taken)


def _type_of(texts: set[str | None]) -> pa.DataType:
    """The type of a column that comes from folder names. It is the one that Spark would infer,
    except that 007 stays text.
    """
    cells = pa.array(texts, pa.string())
    for kind in (pa.int32(), pa.int64(), pa.date32()):
        with suppress(pa.ArrowException):
            if cells.cast(kind).cast(pa.string()).equals(cells):
                return kind
    return pa.string()


def _without_blank_rows(batch: Batch, cells: pa.RecordBatch) -> Batch:
    filled = np.zeros(len(cells), dtype=bool)
    for column in cells.columns:
        filled |= pc.binary_length(column).to_numpy() > 0
        if filled.all():
            return batch
    return batch._replace(data=batch.data.filter(pa.array(filled)), numbers=batch.numbers[filled])
