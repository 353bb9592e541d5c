"""Storing files that our tasks have encoded, by way of Spark's text writer.

Spark has no public way to write given bytes as a file, with its commit protocol and on any of its
file systems. Its text writer comes close: it copies each string as it is, and adds a line
separator. For CSV that is its intended use. A Parquet file is passed as one string without its last
byte, and with that byte as the separator.

That relies on Spark not checking that a string is UTF-8. This is the only module that does, and
``write_parquet`` verifies the outcome, so that its caller can fall back to Spark's Parquet writer.
"""

from __future__ import annotations

import re

import pyarrow as pa
from pyspark.errors import PySparkException, PythonException
from pyspark.sql import DataFrame

from spark_ccl.inputs.spark.locations import address
from spark_ccl.outputs.spark.arrival import part_names, rows_in
from spark_ccl.storage.java import Py4JError
from spark_ccl.storage.location import Location

_LAST_BYTE = "1"
"""Every Parquet file ends in "PAR1"."""
_FULL = re.compile(r"(?i)No space left on device|quota.{0,200}exceeded|not enough space")
_STOPPED = re.compile(r"(?i)\bjob \d+ cancell?ed|_CANCELL?ED\b|SparkContext (was|has been) shut")


def write_csv(lines: DataFrame, folder: Location) -> None:
    """``lines`` has one column, of blocks of CSV lines without their last line end."""
    lines.write.text(address(lines.sparkSession, folder), compression="none")
    _rename(folder, _parts(folder), "csv")


def write_parquet(files: DataFrame, folder: Location) -> int | None:
    """Write a file for each row of ``files``, and count the rows in them.

    If Spark refused or altered the bytes, this removes what was written and returns None.
    """
    session = files.sparkSession
    try:
        writer = files.write.option("maxRecordsPerFile", 1)
        writer.text(address(session, folder), compression="none", lineSep=_LAST_BYTE)
        parts = _parts(folder)
        # Spark's first task leaves a file even if it had no rows, and an empty one is not Parquet.
        if len(parts) > 1 and not (folder / parts[0]).read():
            (folder / parts.pop(0)).remove()
        _rename(folder, parts, "parquet")
        # Counting reads each file's footer, which would not survive a change of the bytes.
        return rows_in(session, folder, "parquet")
    except (PySparkException, Py4JError, pa.ArrowException, OSError) as error:
        text = str(error)
        if isinstance(error, PythonException) or "PythonException" in text:
            raise  # One of our own tasks failed, and would fail again.
        if _STOPPED.search(text):
            raise
        if full := _FULL.search(text):
            raise OSError(
                f"The labelled rows could not be written: {full[0]}. Make room, choose another "
                "--output, or write fewer columns with --keep."
            ) from None
        folder.remove()
        return None


def _parts(folder: Location) -> list[str]:
    """The names of the files that Spark wrote, whose checksum files are removed."""
    parts = part_names(folder)
    for name in parts:
        (folder / f".{name}.crc").remove()
    return parts


def _rename(folder: Location, parts: list[str], extension: str) -> None:
    """Spark's text writer always names its files .txt."""
    for number, name in enumerate(parts):
        (folder / name).rename(folder / f"part-{number:05}.{extension}")
