"""Opening the input on Spark.

Local files are listed by the driver and opened by the tasks, so their bytes never pass through the
JVM. Any other file system is Spark's to reach: it reads Parquet and ORC itself, and hands our
tasks the lines or the bytes of every other format.
"""

from __future__ import annotations

import os
import re
from functools import cache, partial
from itertools import pairwise
from urllib.parse import unquote

from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from spark_ccl.engines.spark.session import described, is_connect
from spark_ccl.errors import InputError
from spark_ccl.inputs.file_rows import FileRows
from spark_ccl.inputs.files.changes import Versions
from spark_ccl.inputs.files.content import (
    HEAD_BYTES,
    InMemory,
    OnDisk,
    Part,
    extension,
    is_compressed,
    no_such_input,
)
from spark_ccl.inputs.files.listing import Files, local_files
from spark_ccl.inputs.files.table_logs import SINK_LOG, current_files
from spark_ccl.inputs.formats.format import Extent, Format
from spark_ccl.inputs.formats.registry import format_of, named
from spark_ccl.inputs.source import Source
from spark_ccl.inputs.spark import decoding, locations
from spark_ccl.inputs.spark.decoding import Contents, shown
from spark_ccl.inputs.spark.locations import SparkFolders, escaped
from spark_ccl.inputs.spark.tables import DecodedTable, SparkTable, TypedTable, replies
from spark_ccl.storage.java import Py4JError
from spark_ccl.storage.location import LocalLocation, Location, local_path

_FIRST_LINES = 200
_LEAST_TASK_BYTES = 4 << 20
_FILE_COST_BYTES = 1 << 16
"""Opening a file takes about as long as reading this much."""
_SPARK_CANNOT_READ = re.compile(
    "PARQUET_TYPE_|Illegal Parquet type|Parquet type not|CANNOT_MERGE|COLUMN_ALREADY_EXISTS"
)


class SparkLoader:
    name = "spark"

    def __init__(self, session: SparkSession) -> None:
        self._session = session

    def locate(self, path: str) -> Location:
        return locations.locate(self._session, path)

    def open(self, source: Source) -> SparkTable:
        with described(self._session, f"open {source.name}"):
            if source.is_table:
                return self._table(source.name)
            if source.format and not named(source.format):
                df = self._session.read.format(source.format).load(source.name)
                return TypedTable(df, source.name, source.format)
            if not is_connect(self._session):
                location = self.locate(source.name)
                if isinstance(location, LocalLocation):
                    # Not resolved, as a link's own name tells the format.
                    return self._local(source, os.path.abspath(local_path(source.name) or ""))
            return self._through_spark(source)

    def _table(self, name: str) -> SparkTable:
        try:
            return TypedTable(self._session.table(name), name, "table")
        except (AnalysisException, ParseException) as error:
            cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
            raise InputError(f"--table {name} cannot be opened: {cause}. Check its name.") from None

    def _local(self, source: Source, path: str) -> SparkTable:
        files = local_files(source.name, path)
        versions = Versions(files.paths)
        format = format_of(files, source)(files, source)
        task_parts = self._parts_by_task(files, format)
        cut = {content.file for parts in task_parts for content in parts if content.is_cut}
        for file in cut if format.needs_heads else ():
            format.note_head(file, files.head(file))
        df = self._session.range(0, len(task_parts), 1, len(task_parts))
        contents = partial(decoding.from_disk, task_parts)
        cheap = not any(map(is_compressed, files.paths)) or format.cut == "lines"
        extents: dict[Part, Extent] | None
        if format.states_extent and cheap:
            extents = decoding.extents(
                format, (content for parts in task_parts for content in parts)
            )
        else:
            extents = _extents(df, contents, format, files)
        rows = FileRows.of(format, files, extents)
        first = task_parts[0][0] if format.cut and cheap else None
        return DecodedTable(df, contents, rows, rows.schema(files), first, versions)

    def _parts_by_task(self, files: Files, format: Format) -> list[list[OnDisk]]:
        """The parts that each task reads. Unlike Spark's packing, this keeps the rows in order."""
        sizes = {file: os.path.getsize(file) for file in files.paths}
        most = self._session._jsparkSession.sessionState().conf().filesMaxPartitionBytes()
        total = sum(sizes.values()) + _FILE_COST_BYTES * len(sizes)
        even = total // self._session.sparkContext.defaultParallelism + 1
        target = min(most, max(even, _LEAST_TASK_BYTES))
        task_parts: list[list[OnDisk]] = []
        held = target
        for file, size in sizes.items():
            count = -(-size // target) if format.cut and not is_compressed(file) else 1
            for start, stop in pairwise(size * at // count for at in range(count + 1)):
                if held + (stop - start) / 2 >= target:
                    task_parts.append([])
                    held = 0
                task_parts[-1].append(OnDisk(Part(file, start), stop if count > 1 else None))
                held += stop - start + _FILE_COST_BYTES
        return task_parts

    def _through_spark(self, source: Source) -> SparkTable:
        """Open files that only Spark can reach: on another file system, or on a Connect server."""
        path = self._pattern(source.name)
        root = shown(re.sub(r"\\(.)", r"\1", path).replace("%", "%25"))
        folders = SparkFolders(self._session, self._head)
        # A sink's log has the paths that its files were written to, and they may have moved since.
        listed = f"{path}/*" if folders.holds(root, [SINK_LOG]) else path
        uris = {shown(uri): escaped(unquote(uri)) for uri in self._listing(listed, source.name)}
        current = current_files(source.name, root, sorted(uris), folders)
        files = Files.of(source.name, current, cache(lambda file: self._head(uris[file])), root)
        # Spark's own writers can leave a first file with no bytes, which shows no format.
        while (
            files.paths[1:] and not _is_columnar(files.paths[0]) and not files.head(files.paths[0])
        ):
            del files.paths[0]
        format = format_of(files, source)(files, source)
        paths = [listed] if len(files.paths) == len(uris) else [uris[file] for file in files.paths]
        if format.name in ("parquet", "orc") and not is_compressed(files.paths[0]):
            try:
                reader = self._session.read.format(format.name).option("mergeSchema", True)
                inner = (file.removeprefix(files.root).split("/")[:-1] for file in files.paths)
                if any("=" not in folder for folders in inner for folder in folders):
                    # Unless told to, Spark passes over folders that are not partitions.
                    reader = reader.option("recursiveFileLookup", True)
                elif paths != [path] and files.whole_folder:
                    reader = reader.option("basePath", files.root)
                return TypedTable(reader.load(paths), source.name, format.name)
            except (PySparkException, Py4JError) as error:
                if not _SPARK_CANNOT_READ.search(str(error)):
                    raise
        contents: Contents
        if format.cut == "lines" and all(map(_hadoop_unpacks, files.paths)):
            lines = self._reader().text(paths, lineSep="\n")
            df = _with_parts(lines)
            contents = decoding.from_lines
            # Spark never cuts a gzip file.
            if format.needs_heads and not all(file.endswith(".gz") for file in files.paths):
                _note_heads(lines, format)
        else:
            whole = self._reader().format("binaryFile").load(paths).where("length > 0")
            df = whole.select("content", "_metadata.file_path", F.lit(0).alias("start"))
            contents = decoding.from_whole_files
        rows = FileRows.of(format, files, _extents(df, contents, format, files))
        return DecodedTable(df, contents, rows, rows.schema(files), None, Versions())

    def _reader(self) -> DataFrameReader:
        return self._session.read.option("recursiveFileLookup", True)

    def _pattern(self, name: str) -> str:
        """The path as a glob for Spark's readers.

        A path that exists is meant literally, so any brackets or wildcards in it are escaped.
        """
        if is_connect(self._session) and local_path(name) is None:
            return name
        location = self.locate(name)
        address = locations.address(self._session, location)
        if location.exists():
            return escaped(address)
        # The path may exist only on the server, and a client on Windows would put a drive before
        # it.
        return name if is_connect(self._session) and name.startswith("/") else address

    def _listing(self, path: str, name: str) -> list[str]:
        """The URIs of the files at a path. They come from the driver's file index, so no job is
        run.
        """
        try:
            return self._reader().format("binaryFile").load(path).inputFiles()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            raise no_such_input(name) from None

    def _head(self, path: str) -> bytes:
        """A file's first bytes, decompressed. Lines are read as binary, to keep any encoding."""
        if not _hadoop_unpacks(path):
            start = F.substring("content", 1, 4 * HEAD_BYTES)
            rows = self._session.read.format("binaryFile").load(path).select(start).take(1)
            return InMemory(Part(path), bytes(rows[0][0])).head() if rows else b""
        lines = self._session.read.text(path, lineSep="\n")
        lines = lines.select(F.substring(F.col("value").cast("binary"), 1, HEAD_BYTES))
        count = _FIRST_LINES
        while True:
            rows = lines.take(count)
            head = b"".join(bytes(row[0]) + b"\n" for row in rows)
            if len(head) > HEAD_BYTES or len(rows) < count:
                return head[: min(HEAD_BYTES, max(0, len(head) - 1))]
            count = count * (2 + HEAD_BYTES // len(head))


def _with_parts(lines: DataFrame) -> DataFrame:
    cells = F.col("value").cast("binary")
    return lines.select(cells, "_metadata.file_path", "_metadata.file_block_start")


def _note_heads(lines: DataFrame, format: Format) -> None:
    """Call ``format.note_head`` for each file that Spark cuts into parts.

    This takes one job, in which only the first parts of those files reach Python.
    """
    first = "_metadata.file_block_start = 0 AND _metadata.file_block_length < _metadata.file_size"
    for heads in replies(_with_parts(lines.where(first)), decoding.from_lines, decoding.heads):
        for file, head in heads.items():
            format.note_head(file, head)


def _extents(
    df: DataFrame, contents: Contents, format: Format, files: Files
) -> dict[Part, Extent] | None:
    """A pass to find the columns' types and each part's rows, where those are needed."""
    if not FileRows.needs_extents(format):
        return None
    found = replies(df, contents, partial(decoding.extents, format))
    place = {file: at for at, file in enumerate(files.paths)}
    pairs = [pair for each in found for pair in each.items()]
    return dict(sorted(pairs, key=lambda pair: (place.get(pair[0].file, 0), pair[0].start)))


def _is_columnar(file: str) -> bool:
    return extension(file) in ("parquet", "orc")


def _hadoop_unpacks(file: str) -> bool:
    """Whether Hadoop can give the file's lines: it is not compressed, or has gzip or bzip2.

    For other compressions Hadoop has no codec, or needs a native library. A name such as
    .parquet.gz does not count, as it may refer to the compression inside the file.
    """
    return not is_compressed(file) or (file.endswith((".gz", ".bz2")) and not _is_columnar(file))
