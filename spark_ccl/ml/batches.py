"""A UDF from Arrow batches of points to Arrow structs, on every Spark that we support."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas import functions as vectorized
from pyspark.sql.types import ArrayType, FloatType, StructType
from pyspark.util import VersionUtils

_Function = Callable[[pa.Array], pa.StructArray]


def map_batches(df: DataFrame, points: Column, function: _Function, result: StructType) -> Column:
    """``function`` of ``points``, a column of ``df`` that holds arrays or vectors' structs."""
    # On Spark Connect the client and the server can be of different versions.
    if hasattr(vectorized, "arrow_udf") and _server_version(df) >= (4, 1):
        return _over_arrow(function, result)(points)
    kind = df.select(points).schema[0].dataType
    if not isinstance(kind, ArrayType):
        return _over_pandas(function, result, _vectors)(points)
    single = isinstance(kind.elementType, FloatType)
    element = pa.float32() if single else pa.float64()
    udf = _over_pandas(function, result, lambda batch: _lists(batch, element))
    return udf(points if single else points.cast("array<double>"))


def with_udf_columns(df: DataFrame, columns: list[Column]) -> DataFrame:
    """``df.select("*", *columns)``, for columns that are made from ``map_batches``."""
    if _server_version(df) < (4, 2):
        return df.select("*", *columns)
    # Straight after a columnar scan, such as Parquet's, a newer Spark runs the UDF in a columnar
    # mode that fails if any column is a vector. Exploding one element puts a row-wise step between
    # the two, and unlike a filter or a repartition it lets pruning and pushdown through.
    spacer = f"spacer_{uuid.uuid4().hex}"
    spaced = df.select("*", F.explode(F.array(F.lit(0))).alias(spacer))
    return spaced.select("*", *columns).drop(spacer)


def _server_version(df: DataFrame) -> tuple[int, int]:
    return VersionUtils.majorMinorVersion(df.sparkSession.version)


def _over_arrow(function: _Function, result: StructType) -> Any:
    def kmeans(batch: Any) -> Any:
        return function(batch)

    # PySpark tells the kind of UDF from the annotations, which must be classes and not text.
    kmeans.__annotations__ = {"batch": pa.Array, "return": pa.Array}
    return vectorized.arrow_udf(kmeans, result)  # type: ignore[call-overload]


def _over_pandas(function: _Function, result: StructType, to_arrow: Callable[[Any], Any]) -> Any:
    """Before Spark 4.1 a batched UDF is handed pandas objects, which we turn back into Arrow."""
    import pandas as pd

    def kmeans(batch: Any) -> Any:
        return pa.RecordBatch.from_struct_array(function(to_arrow(batch))).to_pandas()

    kmeans.__annotations__ = {"batch": pd.Series, "return": pd.DataFrame}
    return vectorized.pandas_udf(kmeans, result)  # type: ignore[call-overload]


def _lists(series: Any, element: pa.DataType) -> pa.Array:
    return pa.array(list(series), pa.list_(element))


def _vectors(frame: Any) -> pa.Array:
    parts = {
        "type": pa.array(frame["type"], pa.int8()),
        "size": pa.array(frame["size"], pa.int32()),
        "indices": _lists(frame["indices"], pa.int32()),
        "values": _lists(frame["values"], pa.float64()),
    }
    nulls = parts["type"].is_null()
    return pa.StructArray.from_arrays(list(parts.values()), list(parts), mask=nulls)
