"""Which file system a path means under Spark."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from spark_ccl.engines.spark.session import is_connect
from spark_ccl.errors import InputError
from spark_ccl.storage.hadoop import HadoopLocation
from spark_ccl.storage.java import Py4JError
from spark_ccl.storage.location import LocalLocation, Location, local_path


def locate(session: SparkSession, text: str) -> Location:
    """The location that a path means. A path with no scheme is on Spark's default file system."""
    local = local_path(text)
    if is_connect(session):
        if local is None:
            raise InputError(
                f"Spark Connect cannot manage files at {text}. Use a folder that the client and "
                "the cluster both mount, such as a volume."
            )
        return LocalLocation(Path(local).resolve())
    location = HadoopLocation.of(session, text)
    if local is not None and location.scheme == "file":
        # Hadoop would leave a checksum beside each file, and refuse any that the user then edits.
        return LocalLocation(Path(local).resolve())
    return location


def address(session: SparkSession, location: Location) -> str:
    """The path as Spark's readers and writers must be given it."""
    if not isinstance(location, LocalLocation):
        return str(location)
    path = location.path.as_posix()
    if is_connect(session):
        return path
    # A path on Windows starts with its drive.
    return f"file:{path}" if path.startswith("/") else f"file:/{path}"


def escaped(path: str) -> str:
    """The path with its glob characters escaped, so that Spark's readers take it literally."""
    return re.sub(r"([\[\]{}*?\\])", r"\\\1", path)


def _with_scheme(path: str) -> str:
    """Put back ``file:``, the one scheme that listings drop."""
    return f"file:{path}" if path.startswith("/") else path


def _uri(path: str) -> str:
    return escaped(_with_scheme(path))


class SparkFolders:
    """Implements ``Folders`` of inputs/files/table_logs.py. Where it can it uses DataFrames,
    which work on Spark Connect.
    """

    def __init__(self, session: SparkSession, head_of_uri: Callable[[str], bytes]) -> None:
        self._session, self._head_of_uri = session, head_of_uri

    def head(self, file: str) -> bytes:
        return self._head_of_uri(_uri(file))

    def location(self, folder: str) -> Location | None:
        if not is_connect(self._session):
            return HadoopLocation.of(self._session, _with_scheme(folder))
        # No DataFrame reads a hidden file, so it takes a folder that the client mounts too.
        return LocalLocation(Path(folder)) if Path(folder).is_dir() else None

    def holds(self, folder: str, patterns: list[str]) -> bool:
        reader = self._session.read.format("binaryFile")
        try:
            # Spark checks that a glob matches before it skips hidden names, so this finds hidden
            # logs. The path is given twice: with a single path, Spark would look for a sink's log
            # there, and log a stack trace.
            return bool(reader.load([f"{_uri(folder)}/{{{','.join(patterns)}}}"] * 2).columns)
        except (PySparkException, Py4JError):
            # Either nothing matches, or this is a folder above the input that the user may not
            # read.
            return False

    def committed(self, folder: str) -> set[str]:
        # Given the sink's own folder, Spark lists what the log names.
        files = self._session.read.format("binaryFile").load(_uri(folder)).inputFiles()
        return {unquote(uri).rpartition("/")[2] for uri in files}
