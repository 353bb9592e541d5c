"""A saved folder on any of the server's file systems, reached through DataFrames alone.

Spark Connect has no call that renames or lists files, so everything here is a read or a write.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession

from spark_ccl.errors import InputError
from spark_ccl.saved.folders import Contents, already_exists, damaged
from spark_ccl.storage.connect import frame_of, writer_of

_FORMATS = {"data": "parquet", "metadata": "text"}
_CENTERS = pa.schema([("clusterIdx", pa.int32()), ("clusterCenter", pa.list_(pa.float64()))])
_CENTERS_DDL = "clusterIdx int, clusterCenter array<double>"


@dataclass(frozen=True)
class ConnectFolder:
    session: SparkSession
    path: str

    def __str__(self) -> str:
        return self.path

    def read(self, part: str) -> Iterator[bytes]:
        for name in self._names(part):
            try:
                # One file at a time, so that a large model never fills the server's memory.
                rows = self._binary(part, name).select("content").collect()
            except PySparkException as error:
                if "ChecksumException" not in str(error):
                    raise
                raise damaged(self, "a file does not match its checksum") from None
            yield from (bytes(row.content) for row in rows)

    def write(self, contents: Contents, overwrite: bool) -> None:
        """Write in place. Existing contents are first backed up, and are restored on a failure."""
        if self.claim():
            try:
                return self.fill(contents)
            except BaseException:
                self.remove()
                raise
        if not overwrite:
            raise already_exists(self)
        backup = self._back_up()
        try:
            self._empty()
            self.fill(contents)
        except BaseException:
            self._restore(backup)
            raise
        backup.remove()

    def claim(self) -> bool:
        """Create the folder and return True, or return False if something is there already."""
        try:
            self._empty_writer().mode("error").parquet(self.path)
        except AnalysisException as error:
            if "PATH_ALREADY_EXISTS" not in str(error):
                raise
            return False
        return True

    def fill(
        self, contents: Contents, convert: Callable[[DataFrame], DataFrame] | None = None
    ) -> None:
        data, count = f"{self.path}/data", 0
        for table in contents.tables:
            rows = frame_of(self.session, table.cast(_CENTERS), _CENTERS_DDL)
            rows = rows if convert is None else convert(rows)
            writer_of(rows, "append").parquet(data)
            count += len(table)
        # Checked before the metadata marks the folder as whole, and before a backup is dropped.
        if count and (found := self.session.read.parquet(data).count()) != count:
            raise OSError(
                f"Could not save {self}: of {count:,} centers written, {found:,} are there. The "
                "cluster's output committer may replace files where it should append. Save to "
                "another file system, or use another committer."
            )
        line = self.session.createDataFrame([(contents.metadata,)], "value string")
        line.coalesce(1).write.text(f"{self.path}/metadata", compression="none")

    def remove(self) -> None:
        """Delete the folder if the server will, or else leave it empty. It never raises."""
        with suppress(Exception):
            self._empty()
            # From Spark 4.0: the call by which PySpark clears the way for a Pipeline.
            from pyspark.ml.connect.readwrite import RemoteMLWriter

            RemoteMLWriter.handleOverwrite(self.path, True)

    def _back_up(self) -> ConnectFolder:
        backup = replace(self, path=f"{self.path}.old-{uuid.uuid4().hex[:12]}")
        try:
            self._copy_to(backup)
        except PySparkException:
            # A damaged model cannot be copied, and overwriting it is the way to mend it.
            if self._is_readable():
                backup.remove()
                raise
        return backup

    def _restore(self, backup: ConnectFolder) -> None:
        try:
            self._empty()
            backup._copy_to(self)
        except Exception as error:
            raise OSError(f"Could not write {self}. What it held is now at {backup}.") from error
        backup.remove()

    def _copy_to(self, other: ConnectFolder) -> None:
        for part, kind in _FORMATS.items():
            if self._names(part):
                rows = self.session.read.format(kind).load(f"{self.path}/{part}")
                rows.write.format(kind).save(f"{other.path}/{part}")

    def _is_readable(self) -> bool:
        try:
            for data in self.read("data"):
                pq.ParquetFile(pa.BufferReader(data)).read()
            return any(self.read("metadata"))
        except (InputError, OSError, pa.ArrowException):
            return False

    def _empty(self) -> None:
        writer = self._empty_writer().option("partitionOverwriteMode", "static")
        writer.mode("overwrite").parquet(self.path)

    def _empty_writer(self) -> DataFrameWriter:
        """A writer that creates a folder but no data file: it has no rows, and so no partitions."""
        return self.session.range(0).selectExpr("id", "id AS part").write.partitionBy("part")

    def _names(self, part: str) -> list[str]:
        try:
            return sorted(file.rpartition("/")[2] for file in self._binary(part).inputFiles())
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return []

    def _binary(self, part: str, name: str = "*") -> DataFrame:
        reader = self.session.read.format("binaryFile").option("pathGlobFilter", name)
        return reader.load(f"{self.path}/{part}")
