"""Labelling the rows and writing them, on Spark.

Stats come back as a job's result or from the written files, never through accumulators. So a task
that ran twice counts once, and Spark Connect works alike.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.columns import features_column
from spark_ccl.engines.spark.jobs import on_disk
from spark_ccl.engines.spark.session import described
from spark_ccl.errors import warn
from spark_ccl.inputs.spark.locations import address, escaped
from spark_ccl.inputs.spark.tables import SparkTable, TypedTable, for_arrow
from spark_ccl.labelling.spark import NewColumns, quoted, with_labels_from
from spark_ccl.outputs.assignments import Assignments
from spark_ccl.outputs.columns import OutputColumns
from spark_ccl.outputs.spark import encoding, raw_files
from spark_ccl.outputs.spark.arrival import rows_in
from spark_ccl.outputs.spark.measuring import merged
from spark_ccl.outputs.stats import LONGEST_EXAMPLE, ClusterStats, StatsPlan
from spark_ccl.storage.location import Location, local_path

SHEET_ROWS = 1_048_575
"""The most rows that a spreadsheet can open. Up to this many, the CSV is written as one file."""
DRIVER_ROWS = 2_000_000
"""The driver reads a few columns of this many rows in less time than a Spark job takes."""


def write(
    table: SparkTable, assignments: Assignments, folder: Location, plan: StatsPlan | None
) -> ClusterStats | None:
    """Write the labelled rows into ``folder``, and add up the stats that ``plan`` asks for."""
    session, format, columns = table.df.sparkSession, assignments.format, assignments.columns
    path, measured = address(session, folder), columns.stats_columns(plan)
    small = format == "parquet" and assignments.rows <= DRIVER_ROWS
    # Where the driver can read the stats' columns back from the files, Spark need not add them up.
    local_folder = local_path(path) if small and {*measured} <= {*columns.names} else None
    plan_for_spark = None if local_folder else plan
    with described(session, "label the rows and write them"), table.versions.unchanged():
        if isinstance(table, TypedTable) and format == "parquet":
            df = _labelled(table, assignments, plan)
            stats = _write_columns(df, columns, path, plan_for_spark)
            written = rows_in(session, folder, format)
        else:
            df, labelled = _labelled_in_tasks(table, assignments, plan)
            stats, written = _write_encoded(df, labelled, assignments, folder, plan_for_spark)
    assignments.check_count(written, str(folder))
    if plan is None or not local_folder:
        return stats
    return plan.over(columns.for_stats(data, plan) for data in _read_back(local_folder, measured))


def _read_back(folder: str, columns: list[str]) -> Iterator[pa.RecordBatch]:
    for path in sorted(Path(folder).glob("part-*.parquet")):
        with pq.ParquetFile(path) as file:
            yield from file.iter_batches(columns=columns)


def _labelled(table: TypedTable, assignments: Assignments, plan: StatsPlan | None) -> DataFrame:
    """Label the rows with a UDF, so that only the features go to Python.

    The result has the columns that are written, and those that the stats read.
    """
    df, features, model = table.df, assignments.features, assignments.model
    new = NewColumns(*assignments.added)._replace(how_many=assignments.nearest)  # type: ignore[arg-type]
    points = table.points_column(features)
    if points is None:
        cells = (F.col(quoted(name)).alias(f"c{at}") for at, name in enumerate(features.columns))
        label = partial(encoding.label_cells, assignments)
        df = with_labels_from(df, model, F.struct(*cells), label, new)
    else:
        name = f"points_{uuid.uuid4().hex}"
        df = df.select("*", points.alias(name))
        df = with_labels_from(df, model, features_column(df, name), assignments.labeller, new)
    names = dict.fromkeys([*assignments.columns.names, *assignments.columns.stats_columns(plan)])
    return df.select(*map(quoted, names))


def _labelled_in_tasks(
    table: SparkTable, assignments: Assignments, plan: StatsPlan | None
) -> tuple[DataFrame, encoding.Labelled]:
    """A DataFrame to map over, and the function that gives the labelled rows of its batches."""
    if isinstance(table, TypedTable):
        df = _labelled(table, assignments, plan)
        return for_arrow(df, df.columns), partial(encoding.named, df.columns)
    df, decode = table.encoded(assignments.needed(plan))
    broadcast = broadcast_for_session(df.sparkSession, assignments)
    return df, partial(encoding.label_rows, decode, broadcast)


def _write_columns(
    df: DataFrame,
    columns: OutputColumns,
    path: str,
    plan: StatsPlan | None,
) -> ClusterStats | None:
    """Write with Spark's own Parquet writer. The stats take one more job, over a few columns."""
    # Parquet has no type for a column of nothing but nulls.
    untyped = [field.name for field in df.schema if isinstance(field.dataType, T.NullType)]
    if untyped:
        df = df.withColumns({name: F.col(quoted(name)).cast("string") for name in untyped})
    all_written = df.columns == columns.names
    with nullcontext() if all_written else on_disk(df):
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
        task = partial(encoding.encode, partial(encoding.named, measured), columns, None, plan)
        return merged(rows.mapInArrow(task, encoding.ENCODED), plan)


def _write_encoded(
    df: DataFrame,
    labelled: encoding.Labelled,
    assignments: Assignments,
    folder: Location,
    plan: StatsPlan | None,
) -> tuple[ClusterStats | None, int]:
    """Have our tasks encode the files, as the local engine does. Gives the stats and the count."""
    columns, format = assignments.columns, assignments.format
    task = partial(encoding.encode, labelled, columns, format, plan)
    encoded = df.mapInArrow(task, encoding.ENCODED)
    with nullcontext() if plan is None else on_disk(encoded):
        stats = None if plan is None else merged(encoded, plan)
        blocks = encoded.where("value IS NOT NULL").select("value")
        if format == "csv":
            blocks = blocks.coalesce(1) if assignments.rows <= SHEET_ROWS else blocks
            with_header = partial(encoding.with_header, columns.names)
            raw_files.write_csv(blocks.mapInArrow(with_header, "value string"), folder)
        elif (written := raw_files.write_parquet(blocks, folder)) is not None:
            return stats, written
    if format == "parquet":
        _write_in_sparks_types(df, partial(encoding.in_sparks_types, labelled, columns), folder)
    return stats, rows_in(df.sparkSession, folder, format)


def _write_in_sparks_types(df: DataFrame, rows: encoding.Labelled, folder: Location) -> None:
    """The fall-back for Parquet: label the rows again, and pass them to Spark's own writer."""
    first = df.mapInArrow(partial(encoding.first_schema, rows), "schema binary").first()
    assert first is not None, "an input without rows is refused earlier"
    schema = from_arrow_schema(
        pa.ipc.read_schema(pa.py_buffer(first[0])), prefer_timestamp_ntz=True
    )
    df.mapInArrow(rows, schema).write.parquet(address(df.sparkSession, folder))
    warn(
        "This Spark did not store the Parquet files that the tasks had encoded, so its own writer "
        "made them. That is slower, and a type that Spark lacks, such as float16, is widened."
    )
