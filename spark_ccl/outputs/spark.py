"""Labelling the rows and writing them, on Spark.

Stats come back as a job's result or from the written files, never through accumulators. So a task
that ran twice counts once, and Spark Connect works alike.
"""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, reduce
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_ccl.engines.spark.columns import features_column
from spark_ccl.engines.spark.sharing import share
from spark_ccl.inputs.spark.locations import address, escaped
from spark_ccl.inputs.spark.tables import SparkTable, TypedTable, described, for_arrow
from spark_ccl.ml.columns import quoted
from spark_ccl.ml.transform import NewColumns, with_labels_from
from spark_ccl.outputs import tasks
from spark_ccl.outputs.assignments import Assignments
from spark_ccl.outputs.columns import OutputColumns
from spark_ccl.outputs.spark_arrival import rows_in
from spark_ccl.outputs.stats import LONGEST_EXAMPLE, ClusterStats, StatsPlan
from spark_ccl.storage.location import Location, local_path

SHEET_ROWS = 1_048_575
"""Up to what a spreadsheet can open, the CSV is one file."""
DRIVER_ROWS = 2_000_000
"""The driver reads a few columns of this many rows in less time than a Spark job takes."""
_MERGERS = 8
"""Tasks that add up the partitions' stats, so that the driver does not get k for each of those."""


def write(
    table: SparkTable, assignments: Assignments, folder: Location, plan: StatsPlan | None
) -> ClusterStats | None:
    session, format, columns = table.df.sparkSession, assignments.format, assignments.columns
    path, measured = address(session, folder), columns.stats_columns(plan)
    small = format == "parquet" and assignments.rows <= DRIVER_ROWS
    here = local_path(path) if small and {*measured} <= {*columns.names} else None
    on_spark = None if here else plan
    with described(session, "label the rows and write them"):
        if isinstance(table, TypedTable):
            names = list(dict.fromkeys([*columns.names, *measured]))
            df = _labelled(table, assignments).select(*map(quoted, names))
        if isinstance(table, TypedTable) and format == "parquet":
            stats = _write_columns(df, columns, path, on_spark)
        else:
            if isinstance(table, TypedTable):
                df, labelled = for_arrow(df, names), partial(tasks.named, names)
            else:
                df, decode = table.encoded(assignments.needed(plan))
                labelled = partial(tasks.label_rows, decode, share(session, assignments))
            task = partial(tasks.encode, labelled, columns, format, on_spark)
            stats = _write_encoded(
                df.mapInArrow(task, tasks.ENCODED), assignments, folder, on_spark
            )
    assignments.check_count(rows_in(session, folder, format), str(folder))
    if plan is None or not here:
        return stats
    return plan.over(columns.for_stats(data, plan) for data in _read_back(here, measured))


def _read_back(folder: str, columns: list[str]) -> Iterator[pa.RecordBatch]:
    for path in sorted(Path(folder).glob("part-*.parquet")):
        with pq.ParquetFile(path) as file:
            yield from file.iter_batches(columns=columns)


def _labelled(table: TypedTable, assignments: Assignments) -> DataFrame:
    """Only the features go to Python."""
    df, features, model = table.df, assignments.features, assignments.model
    new = NewColumns(*assignments.added)._replace(how_many=assignments.nearest)  # type: ignore[arg-type]
    points = table.points_column(features)
    if points is None:
        cells = (F.col(quoted(name)).alias(f"c{at}") for at, name in enumerate(features.columns))
        label = partial(tasks.label_cells, assignments)
        return with_labels_from(df, model, F.struct(*cells), label, new)
    name = f"points_{uuid.uuid4().hex}"
    df = df.select("*", points.alias(name))
    return with_labels_from(df, model, features_column(df, name), assignments.labeller, new).drop(
        name
    )


def _write_columns(
    df: DataFrame,
    columns: OutputColumns,
    path: str,
    plan: StatsPlan | None,
) -> ClusterStats | None:
    """By Spark's own Parquet writer. The stats take one more job, over a few of the columns."""
    # Parquet has no type for a column of nothing but nulls.
    untyped = [field.name for field in df.schema if isinstance(field.dataType, T.NullType)]
    if untyped:
        df = df.withColumns({name: F.col(quoted(name)).cast("string") for name in untyped})
    all_written = df.columns == columns.names
    with _cached(df, unless=all_written) as df:
        df.select(*map(quoted, columns.names)).write.parquet(path)
        if plan is None:
            return None
        if all_written:
            df = df.sparkSession.read.schema(df.schema).parquet(escaped(path))
        measured = columns.stats_columns(plan)
        rows = for_arrow(df, measured)
        texts = [field.name for field in rows.schema if isinstance(field.dataType, T.StringType)]
        if texts:
            rows = rows.withColumns({name: F.substring(name, 1, LONGEST_EXAMPLE) for name in texts})
        task = partial(tasks.encode, partial(tasks.named, measured), columns, None, plan)
        return _merged(rows.mapInArrow(task, tasks.ENCODED), plan)


@contextmanager
def _cached(df: DataFrame, unless: bool) -> Iterator[DataFrame]:
    """Serverless platforms refuse to cache. There the rows are labelled twice."""
    with ExitStack() as stack:
        if not unless:
            with suppress(PySparkException):
                df = df.persist(StorageLevel.DISK_ONLY)
                stack.callback(df.unpersist)
        yield df


def _write_encoded(
    df: DataFrame,
    assignments: Assignments,
    folder: Location,
    plan: StatsPlan | None,
) -> ClusterStats | None:
    """Files that our tasks made, as the local engine does. They keep types that Spark lacks.

    Spark's text writer carries the bytes, so any file system and its commit protocol serve.
    """
    path, names = address(df.sparkSession, folder), assignments.columns.names
    with _cached(df, unless=plan is None) as df:
        stats = None if plan is None else _merged(df, plan)
        blocks = df.where("value IS NOT NULL").select("value")
        if assignments.format == "csv":
            blocks = blocks.coalesce(1) if assignments.rows <= SHEET_ROWS else blocks
            lines = blocks.mapInArrow(partial(tasks.with_header, names), "value string")
            lines.write.text(path, compression="none")
        else:
            # Every Parquet file ends in "PAR1".
            blocks.write.option("maxRecordsPerFile", 1).text(path, compression="none", lineSep="1")
    found = folder.names() if folder.exists() else []
    parts = sorted(name for name in found if name.startswith("part-"))
    for name in parts:
        (folder / f".{name}.crc").remove()
    # Spark's first task leaves a file even if it had no rows, and an empty one is not Parquet.
    if assignments.format == "parquet" and len(parts) > 1 and not (folder / parts[0]).read():
        (folder / parts.pop(0)).remove()
    for number, name in enumerate(parts):
        (folder / name).rename(folder / f"part-{number:05}.{assignments.format}")
    return stats


def _merged(encoded: DataFrame, plan: StatsPlan) -> ClusterStats:
    parts = encoded.where("stats IS NOT NULL").select("stats").repartition(_MERGERS)
    rows = parts.mapInArrow(tasks.merge_stats, tasks.ENCODED).collect()
    found = (pickle.loads(row["stats"]) for row in rows)
    return reduce(ClusterStats.merge, found, ClusterStats(plan))
