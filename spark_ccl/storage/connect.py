"""An atomic file on any of a Spark Connect server's file systems."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession

_SCHEMA = "serial long, start long, data binary"
_PIECE_BYTES = 1 << 20
_REQUEST_PIECES = 32
"""The pieces sent in one request. Spark Connect refuses a message of more than 128 MB, and copies a
smaller one many times.
"""
_UNCACHED_BYTES = 1 << 19


def frame_of(session: SparkSession, table: pa.Table, schema: str) -> DataFrame:
    """A DataFrame of these rows, in one partition, that leaves nothing cached on the server.

    The server keeps what ``createDataFrame`` is given, from 1 MiB up, until the session ends. So a
    larger table is sent inside the function of a ``mapInArrow``.
    """
    if table.nbytes < _UNCACHED_BYTES:
        rows = list(zip(*(column.to_pylist() for column in table.columns), strict=True))
        return session.createDataFrame(rows, schema).coalesce(1)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    data = sink.getvalue().to_pybytes()
    return session.range(0, 1, 1, 1).mapInArrow(lambda _: iter(pa.ipc.open_stream(data)), schema)


def writer_of(frame: DataFrame, mode: str) -> DataFrameWriter:
    """A writer on which "append" keeps the files that are there.

    A cluster may have set S3A's staging committers to replace them, whatever the mode.
    """
    return frame.write.mode(mode).option("fs.s3a.committer.staging.conflict-mode", "append")


class ConnectFile:
    """An atomic file as two Parquet folders that writes take turns in, as Connect cannot rename.

    The data is stored in pieces, each with the serial number of its write. Spark commits each
    Parquet file whole or not at all. The file with the first piece is written last, and a folder
    counts only once that piece is there. The folder with the higher serial is the newer.
    """

    def __init__(self, session: SparkSession, path: str) -> None:
        self._session, self._path = session, path
        self._serial: int | None = None

    def __str__(self) -> str:
        return f"{self._path}.*"

    def prepare(self) -> None:
        self._store(b"", range(0), 0, "append")

    def read(self) -> bytes | None:
        if not (serial := self._newest()):
            return None
        with _explained("read", self):
            rows = self._session.read.schema(_SCHEMA).parquet(self._folder(serial)).collect()
        return b"".join(row.data for row in sorted(rows, key=lambda row: row.start))

    def write(self, data: bytes) -> None:
        serial, starts = self._newest() + 1, range(0, len(data) + 1, _PIECE_BYTES)
        for number, at in enumerate(reversed(range(0, len(starts), _REQUEST_PIECES))):
            some = starts[at : at + _REQUEST_PIECES]
            self._store(data, some, serial, "append" if number else "overwrite")
        self._serial = serial

    def _folder(self, serial: int) -> str:
        return f"{self._path}.{serial % 2}"

    def _store(self, data: bytes, starts: range, serial: int, mode: str) -> None:
        columns = {
            "serial": pa.array([serial] * len(starts), pa.int64()),
            "start": pa.array(starts, pa.int64()),
            "data": pa.array([data[start : start + _PIECE_BYTES] for start in starts], pa.binary()),
        }
        with _explained("write", self):
            frame = frame_of(self._session, pa.table(columns), _SCHEMA)
            writer_of(frame, mode).parquet(self._folder(serial))

    def _newest(self) -> int:
        if self._serial is None:
            with _explained("read", self):
                self._serial = max(self._serial_in(self._folder(turn)) for turn in (0, 1))
        return self._serial

    def _serial_in(self, folder: str) -> int:
        try:
            pieces = self._session.read.schema(_SCHEMA).parquet(folder)
            rows = pieces.where("start = 0").select("serial").take(1)
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return 0
        return rows[0].serial if rows else 0


@contextmanager
def _explained(verb: str, path: object) -> Iterator[None]:
    try:
        yield
    except PySparkException as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise OSError(f"Could not {verb} {path}: {cause}.") from None
