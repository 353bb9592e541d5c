"""Writing labelled rows from the executors."""

from __future__ import annotations

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import NullType

from spark_ccl.job.spark import tasks
from spark_ccl.job.spark.frames import for_arrow
from spark_ccl.job.spark.hadoop import address
from spark_ccl.job.writing.assignments import Assignments
from spark_ccl.job.writing.location import Location
from spark_ccl.ml.inputs import quoted

SHEET_ROWS = 1_048_575
"""Up to what a spreadsheet can open, the CSV is one file."""


def write_rows(df: DataFrame, assignments: Assignments, folder: Location) -> None:
    path = address(df.sparkSession, folder)
    # Parquet has no type for a column of nothing but nulls.
    untyped = [field.name for field in df.schema if isinstance(field.dataType, NullType)]
    if untyped:
        df = df.withColumns({name: F.col(quoted(name)).cast("string") for name in untyped})
    if assignments.format == "parquet":
        df.write.parquet(path)
        return
    rows = for_arrow(df.coalesce(1) if assignments.rows <= SHEET_ROWS else df, df.columns)
    rows.mapInArrow(partial(tasks.csv_text, df.columns), "value string").write.text(path)
    parts = [name for name in folder.names() if name.startswith("part-")]
    for number, name in enumerate(parts):
        (folder / name).rename(folder / f"part-{number:05}.csv")
        (folder / f".{name}.crc").remove()
