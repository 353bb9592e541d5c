"""Small things that the job does to any DataFrame."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_ccl.job.reading.schema import VECTOR_FIELDS, Kind
from spark_ccl.ml.connect_folder import is_connect
from spark_ccl.ml.inputs import quoted


def kind_of(kind: T.DataType) -> Kind:
    if isinstance(kind, T.UserDefinedType):
        return kind_of(kind.sqlType())
    if isinstance(kind, T.NumericType):
        return Kind.NUMBER
    if isinstance(kind, T.StringType | T.NullType):
        return Kind.TEXT
    if isinstance(kind, T.ArrayType) and isinstance(kind.elementType, T.NumericType):
        return Kind.VECTOR
    if isinstance(kind, T.StructType) and kind.names == VECTOR_FIELDS:
        return Kind.VECTOR
    return Kind.BOOLEAN if isinstance(kind, T.BooleanType) else Kind.OTHER


def for_arrow(df: DataFrame, names: list[str], *extra: Column) -> DataFrame:
    """These columns under plain names, as ``mapInArrow`` reads a dot as a step into a struct."""
    kinds = {field.name: field.dataType for field in df.schema}
    columns = [_unwrapped(F.col(quoted(name)), kinds[name]) for name in names] + list(extra)
    return df.select(*(column.alias(f"c{at}") for at, column in enumerate(columns)))


def _unwrapped(column: Column, kind: T.DataType) -> Column:
    return F.unwrap_udt(column) if isinstance(kind, T.UserDefinedType) else column


@contextmanager
def described(session: SparkSession, text: str) -> Iterator[None]:
    """Name the jobs that run inside, for Spark's UI."""
    if is_connect(session):
        yield
        return
    context = session.sparkContext
    before = context.getLocalProperty("spark.job.description")
    context.setJobDescription(f"spark-ccl: {text}")
    try:
        yield
    finally:
        context.setJobDescription(before)  # type: ignore[arg-type]
