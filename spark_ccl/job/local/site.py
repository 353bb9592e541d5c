"""Opening inputs and outputs on the local disk."""

from __future__ import annotations

from pathlib import Path

from spark_ccl.job.local import readers
from spark_ccl.job.local.files import list_files, local_path
from spark_ccl.job.local.table import LocalTable
from spark_ccl.job.reading.dialect import detect
from spark_ccl.job.reading.formats import canonical, folders_remark, identify, no_rows
from spark_ccl.job.reading.schema import Schema, kind_of
from spark_ccl.job.request import Source
from spark_ccl.job.writing.location import LocalLocation


class LocalSite:
    name = "local"

    def open(self, source: Source) -> LocalTable:
        files = list_files(source.name)
        format = canonical(source.format or identify(source.name, files, readers.head))
        dialect = None
        if format == "csv":
            dialect = detect(readers.head(files[0]), source.hints, files[0])
            batches = list(readers.read_delimited(files, dialect))
        else:
            batches = list(readers.read_typed(files, format, source))
        if not batches:
            raise no_rows(source.name)
        kinds = {field.name: kind_of(field.type) for field in batches[0].data.schema}
        remark = "" if format in ("parquet", "orc") else folders_remark(source.name, files)
        return LocalTable(Schema(source.name, format, kinds, dialect, remark), batches)

    def locate(self, path: str) -> LocalLocation:
        return LocalLocation(Path(local_path(path) or path).resolve())
