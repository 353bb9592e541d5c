"""A saved folder on any of Spark's file systems, reached through the driver's JVM."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.sql import SparkSession

from spark_ccl.errors import InputError
from spark_ccl.saved.folders import Contents, already_exists
from spark_ccl.saved.metadata import damaged


class HadoopFolder:
    def __init__(self, session: SparkSession, path: str) -> None:
        self._text = path
        jvm: Any = session._jvm
        self._jvm, self._at = jvm, jvm.org.apache.hadoop.fs.Path
        with self._failures_explained("open"):
            configuration = session._jsparkSession.sessionState().newHadoopConf()
            self._files = self._at(path).getFileSystem(configuration)
            self._path = self._files.makeQualified(self._at(path))

    def __str__(self) -> str:
        return self._text

    def read(self, part: str) -> Iterator[bytes]:
        with self._failures_explained("read"):
            folder = self._at(self._path, part)
            for entry in self._files.listStatus(folder) if self._files.exists(folder) else ():
                if entry.isFile() and not entry.getPath().getName().startswith(("_", ".")):
                    stream = self._files.open(entry.getPath())
                    try:
                        yield bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
                    finally:
                        stream.close()

    def write(self, contents: Contents, overwrite: bool) -> None:
        """Write beside the folder, and swap only once every file is complete."""
        with self._failures_explained("write"):
            if self._files.exists(self._path) and not overwrite:
                raise already_exists(self)
            staging = self._beside("new")
            try:
                for name, data in contents.files():
                    stream = self._files.create(self._at(staging, name))
                    try:
                        stream.write(data)
                    finally:
                        stream.close()
                self._swap_in(staging, overwrite)
            finally:
                self._files.delete(staging, True)

    def _swap_in(self, staging: Any, overwrite: bool) -> None:
        if not self._files.exists(self._path):
            return self._rename(staging, self._path)
        if not overwrite:
            raise already_exists(self)
        old = self._beside("old")
        self._rename(self._path, old)
        try:
            self._rename(staging, self._path)
        except BaseException:
            self._rename(old, self._path)
            raise
        self._files.delete(old, True)

    def _rename(self, source: Any, target: Any) -> None:
        if not self._files.rename(source, target):
            raise OSError(f"Could not rename {source} to {target}. Check the permissions there.")

    def _beside(self, role: str) -> Any:
        return self._path.suffix(f".{role}-{uuid.uuid4().hex[:12]}")

    @contextmanager
    def _failures_explained(self, verb: str) -> Iterator[None]:
        """Keep the cause of a Java exception, and leave out its stack."""
        from py4j.protocol import Py4JJavaError

        try:
            yield
        except Py4JJavaError as error:
            cause = error.java_exception.toString().partition("\n")[0].rstrip(".")
            if "ChecksumException" in cause or "EOFException" in cause:
                raise damaged(self, "a file does not match its checksum") from None
            if "UnsupportedFileSystemException" in cause:
                raise InputError(f"Spark has no file system for {self}. Check the path.") from None
            raise OSError(f"Could not {verb} {self}: {cause}.") from None
