"""Parquet, ORC and Arrow files, which pyarrow reads."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import chain, islice

import pyarrow as pa
import pyarrow.parquet as pq

from spark_ccl.inputs.columns.arrow_layouts import plain, plain_type
from spark_ccl.inputs.columns.names import distinct
from spark_ccl.inputs.files.content import Content
from spark_ccl.inputs.formats.format import Extent, Format
from spark_ccl.shard import threads

_BATCH_BYTES = 16 << 20
_GROUP_BYTES = 160 << 20
"""Threads decode whole row groups ahead of their use, if none is larger than this."""
_Group = tuple[int, tuple[pq.RowGroupMetaData, range]]
"""A row group's number, its metadata and its rows."""


def _usable_schema(schema: pa.Schema) -> pa.Schema:
    named = map(pa.Field.with_name, schema, distinct(schema.names))
    return pa.schema([field.with_type(plain_type(field.type)) for field in named], schema.metadata)


def usable(data: pa.RecordBatch) -> pa.RecordBatch:
    """The batch with unique column names, and with types that all of Arrow's functions take."""
    return pa.RecordBatch.from_arrays(
        list(map(plain, data.columns)), schema=_usable_schema(data.schema)
    )


class Parquet(Format):
    name, extensions, signature = "parquet", ("parquet", "pq", "parq"), rb"PAR1"
    cut = "rows"
    states_extent = folders_are_features = True

    def read(
        self, content: Content, schema: pa.Schema | None, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        file = self._opened(content)
        own, names = self._schema(file), file.schema_arrow.names
        # pyarrow reads a dot in a name as a step into a struct.
        simple = columns is not None and own.names == names and not any("." in n for n in names)
        wanted = [name for name in names if name in (columns or ())] if simple else None
        for data in map(usable, self._decoded(content, file, wanted or None)):
            fields = pa.schema(map(own.field, data.schema.names), own.metadata)
            arrays = map(pa.Array.cast, data.columns, fields.types)
            yield pa.RecordBatch.from_arrays(list(arrays), schema=fields)

    def _decoded(
        self, content: Content, file: pq.ParquetFile, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        own_rows, groups = _rows_of_part(file, content), list(enumerate(_groups(file)))
        # With two threads, one decodes while the other uses the rows, and nothing need be held.
        if threads.available() <= 2 or any(_size(each) > _GROUP_BYTES for _, (each, _) in groups):
            return chain.from_iterable(_batches(file, each, own_rows, columns) for each in groups)

        def whole(group: _Group) -> list[pa.RecordBatch]:
            # A reader serves one thread.
            return list(_batches(self._opened(content, file.metadata), group, own_rows, columns))

        return chain.from_iterable(threads.in_order(whole, groups))

    def extent(self, content: Content) -> Extent:
        file = self._opened(content)
        return Extent(self._schema(file), len(_rows_of_part(file, content)))

    def _opened(self, content: Content, metadata: pq.FileMetaData | None = None) -> pq.ParquetFile:
        # Spark's INT96 times are microseconds, and may lie outside the years that nanoseconds span.
        return pq.ParquetFile(
            pa.BufferReader(content.buffer()), metadata=metadata, coerce_int96_timestamp_unit="us"
        )

    def _schema(self, file: pq.ParquetFile) -> pa.Schema:
        """The file's schema, with INT96 times marked as UTC.

        They are instants, and Spark would take them for local times if they had no zone.
        """
        instants = {each.path for each in file.schema if each.physical_type == "INT96"}
        schema, utc = file.schema_arrow, pa.timestamp("us", "UTC")
        fields = [field.with_type(utc) if field.name in instants else field for field in schema]
        return _usable_schema(pa.schema(fields, schema.metadata))


def _groups(file: pq.ParquetFile) -> Iterator[tuple[pq.RowGroupMetaData, range]]:
    start = 0
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        yield group, range(start, start + group.num_rows)
        start += group.num_rows


def _rows_of_part(file: pq.ParquetFile, content: Content) -> range:
    """The rows that a part reads. Each end moves to the edge of a row group, if one is near.

    If none is near, two tasks both decode the start of that group. That is far quicker than
    labelling the whole group on one core, and pyarrow writes a million rows as a single group.
    """

    def snapped(cut: int) -> int:
        for _, rows in _groups(file):
            if cut in rows:
                edge = min(rows.start, rows.stop, key=lambda edge: abs(edge - cut))
                return edge if 8 * abs(edge - cut) < len(rows) else cut
        return cut

    own_rows = content.own_range(file.metadata.num_rows)
    return range(snapped(own_rows.start), snapped(own_rows.stop))


def _size(group: pq.RowGroupMetaData) -> int:
    """A column that compresses well is far larger in memory than its stated size."""
    values = sum(group.column(at).num_values for at in range(group.num_columns))
    return max(group.total_byte_size, 4 * values, 1)


def _batches(
    file: pq.ParquetFile, numbered: _Group, own_rows: range, columns: list[str] | None
) -> Iterator[pa.RecordBatch]:
    number, (group, rows) = numbered
    if max(rows.start, own_rows.start) >= min(rows.stop, own_rows.stop):
        return
    step, at = max(1, min(_BATCH_BYTES * len(rows) // _size(group), 1 << 16)), rows.start
    for data in file.iter_batches(step, [number], columns, use_threads=False):
        if at + len(data) > own_rows.start:
            yield data[max(0, own_rows.start - at) : own_rows.stop - at]
        at += len(data)
        if at >= own_rows.stop:
            return


class Orc(Format):
    name, extensions, signature = "orc", ("orc",), rb"ORC[\x00-\x1f]"
    cut = "rows"
    folders_are_features = True

    def read(
        self, content: Content, schema: pa.Schema | None, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        import pyarrow.orc

        file = pyarrow.orc.ORCFile(pa.BufferReader(content.buffer()))
        for stripe in content.own_range(file.nstripes):
            yield usable(file.read_stripe(stripe))

    def extent(self, content: Content) -> Extent:
        import pyarrow.orc

        if content.is_cut:
            return super().extent(content)
        file = pyarrow.orc.ORCFile(pa.BufferReader(content.buffer()))
        return Extent(_usable_schema(file.schema), file.nrows)


class Arrow(Format):
    """Arrow's file and stream formats, and Feather. Hugging Face's datasets are streams."""

    name, extensions = "arrow", ("arrow", "arrows", "feather", "ipc", "ftr")
    signature = rb"ARROW1\0|FEA1|\xff{4}[\s\S]{3}\0\x10\0\0\0"
    cut = "rows"
    folders_are_features = True

    def read(
        self, content: Content, schema: pa.Schema | None, columns: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        buffer = content.buffer()
        start = buffer[:6].to_pybytes()
        if start == b"ARROW1":
            file = pa.ipc.open_file(buffer)
            yield from (
                usable(file.get_batch(i)) for i in content.own_range(file.num_record_batches)
            )
            return
        if start.startswith(b"FEA1"):
            import pyarrow.feather

            batches = pyarrow.feather.read_table(pa.BufferReader(buffer)).to_batches()
            yield from (usable(batches[at]) for at in content.own_range(len(batches)))
            return
        # A stream does not state its number of batches, which only a file that is cut needs.
        count = sum(1 for _ in pa.ipc.open_stream(buffer)) if content.is_cut else sys.maxsize
        own = content.own_range(count)
        yield from map(usable, islice(pa.ipc.open_stream(buffer), own.start, own.stop))
