"""Reading the input in this process, with no Java and no pyspark.

Rows are never all in memory, unless they are few. A binary file is read again for each pass, and
text is decoded once, into a spool.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pyarrow as pa

from spark_ccl.engines import streamed
from spark_ccl.engines.local import InProcessEngine, LocalEngine
from spark_ccl.engines.prefetch import prefetched
from spark_ccl.inputs.columns.features import Features
from spark_ccl.inputs.file_rows import FileRows, extent_of
from spark_ccl.inputs.files import spool
from spark_ccl.inputs.files.changes import Versions
from spark_ccl.inputs.files.content import Content, InMemory, OnDisk, Part, no_rows
from spark_ccl.inputs.files.listing import Files, local_files
from spark_ccl.inputs.formats.format import Extent, Format
from spark_ccl.inputs.formats.registry import format_of
from spark_ccl.inputs.source import Source
from spark_ccl.inputs.table import FIRST_ROWS, Batch, Reply, Schema
from spark_ccl.settings import Settings
from spark_ccl.shard.data.arrow import from_arrow, in_large_batches, is_held_as_it_is
from spark_ccl.shard.data.points import Points
from spark_ccl.storage.location import LocalLocation, local_path

_MOST_ROWS_IN_PLACE = 2_000_000
"""The most rows that are clustered straight from a mapped file. The state that rounds keep about
them is then in memory, at about 200 bytes a row.
"""

Decoded = Callable[[Part, list[str] | None], Iterable[pa.RecordBatch]]
"""A function that gives a part's batches as its format reads them, with at least the named columns.
"""


class LocalLoader:
    name = "local"

    def open(self, source: Source) -> LocalTable:
        files = local_files(source.name, local_path(source.name) or source.name)
        format = format_of(files, source)(files, source)
        in_place = format.cut == "rows" and not any(OnDisk(Part(f)).is_packed for f in files.paths)
        return _from_files(format, files) if in_place else spooled(format, files)

    def locate(self, path: str) -> LocalLocation:
        return LocalLocation(Path(local_path(path) or path).resolve())


def _from_files(format: Format, files: Files) -> LocalTable:
    versions = Versions(files.paths)
    extents = {part: extent_of(format, OnDisk(part)) for part in map(Part, files.paths)}
    rows = FileRows.of(format, files, extents)

    def decoded(
        part: Part, columns: list[str] | None, opened: Callable[[Part], Content] = OnDisk
    ) -> Iterator[pa.RecordBatch]:
        with versions.unchanged([part.file]), format.damage_explained(part.file):
            yield from format.read(opened(part), rows.own, columns)

    held = _held_if_small(partial(decoded, opened=_copied), list(extents))
    return LocalTable(rows.schema(files), rows, decoded if held is None else lambda p, _: held[p])


def _copied(part: Part) -> InMemory:
    """A copy of the file. Batches that are views of a mapped file would change with it."""
    with pa.OSFile(part.file) as file:
        return InMemory(part, file.read_buffer())


def _held_if_small(decoded: Decoded, parts: list[Part]) -> dict[Part, list[pa.RecordBatch]] | None:
    if sum(os.path.getsize(part.file) for part in parts) > spool.HELD_BYTES:
        return None
    held: dict[Part, list[pa.RecordBatch]] = {part: [] for part in parts}
    size = 0
    for part in parts:
        for data in decoded(part, None):
            if (size := size + data.nbytes) > spool.HELD_BYTES:
                return None
            held[part].append(data)
    return held


def spooled(format: Format, files: Files) -> LocalTable:
    """A table whose files are decoded now, into a spool that later passes read."""
    store, kept, extents = spool.Spool(), {}, {}
    schemas: dict[Part, list[pa.Schema]] = {}

    def decode(part: Part, schema: pa.Schema | None) -> Iterator[pa.RecordBatch]:
        found, count = schemas.setdefault(part, []), 0
        with format.damage_explained(part.file):
            for data in format.read(OnDisk(part), schema, None):
                if not found or not data.schema.equals(found[-1], check_metadata=True):
                    found.append(data.schema)
                count += len(data)
                yield data
            extents[part] = Extent(format.merged(found), count)

    for part in map(Part, files.paths):
        kept[part] = store.keep(decode(part, None))
    rows = FileRows.of(format, files, extents)
    for part, found in schemas.items():
        if format.types_by_all_rows and not all(each.equals(rows.own) for each in found):
            kept[part] = store.keep(decode(part, rows.own))
    table = LocalTable(rows.schema(files), rows, lambda part, _: store.read(kept[part]))
    if not table.count():
        raise no_rows(files.source)
    return table


@dataclass(eq=False)
class LocalTable:
    schema: Schema
    _rows: FileRows
    _decoded: Decoded

    def batches(self, columns: list[str] | None = None) -> Iterator[Batch]:
        """The rows in order, with these columns or all."""
        return self._rows.without_halves(self._as_stored(columns))

    def count(self) -> int:
        return self._count

    def first_rows(self, columns: list[str]) -> pa.RecordBatch:
        return next(self._as_stored(columns)).data.slice(0, FIRST_ROWS)

    def gather(self, columns: list[str], task: Callable[[Iterator[Batch]], Reply]) -> list[Reply]:
        with closing(prefetched(self.batches(columns))) as batches:
            return [task(batches)]

    def engine(
        self, features: Features, settings: Settings
    ) -> AbstractContextManager[InProcessEngine]:
        sample, seed = settings.sample, settings.seed
        if (whole := self._in_place(features, sample)) is not None:
            (points,) = _points(features, settings.cosine, [whole])
            return LocalEngine(points, sample=sample, seed=seed)
        read = partial(self._points, features, settings.cosine)
        return streamed.engine_for(read, self.count(), sample, seed)

    @cached_property
    def _count(self) -> int:
        return self._rows.count or sum(len(batch.data) for batch in self._as_stored(None))

    def _as_stored(self, columns: list[str] | None) -> Iterator[Batch]:
        for part in self._rows.before:
            batches = self._rows.completed(part, self._decoded(part, columns), columns)
            yield from (batch for batch in batches if len(batch.data))

    def _points(self, features: Features, cosine: bool) -> Iterator[Points]:
        batches = (batch.data for batch in self._as_stored(features.needed))
        return in_large_batches(_points(features, cosine, batches), features.name)

    def _in_place(self, features: Features, sample: int | None) -> pa.RecordBatch | None:
        """All the rows, if they are one batch whose vectors need no copy, as in a .npy file."""
        preparation, vector, count = features.preparation, features.vector, self.count()
        if not vector or preparation.changes_values or preparation.missing != "error":
            return None
        if count > _MOST_ROWS_IN_PLACE or not is_held_as_it_is(self.schema.types[vector.column]):
            return None
        data = next(iter(self._decoded(next(iter(self._rows.before)), features.needed)), None)
        if data is None or len(data) < count or not {*features.needed} <= {*data.schema.names}:
            return None
        same = data.schema.field(vector.column).type == self.schema.types[vector.column]
        copied = data.nbytes * min(sample or 0, count) // count
        return data if same and copied <= streamed.HELD_BYTES else None


def _points(
    features: Features, cosine: bool, batches: Iterable[pa.RecordBatch]
) -> Iterator[Points]:
    for data in batches:
        for rows, weights in features.points(data):
            yield from_arrow(rows, weights, cosine=cosine, name=features.name)
