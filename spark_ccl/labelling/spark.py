"""Adding each row's cluster and distance to a DataFrame, lazily.

It is a UDF and not ``mapInArrow``, so the other columns stay in the JVM: any type and its metadata
survive, and Spark can still prune columns and push filters down.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas import functions as vectorized
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.util import VersionUtils

from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.saved.model import SavedModel

if TYPE_CHECKING:
    import pandas as pd

_LabelFunction = Callable[[pa.Array], pa.StructArray]

_LABELS = [
    T.StructField("prediction", T.IntegerType()),
    T.StructField("distance", T.DoubleType()),
    T.StructField("nearest", T.ArrayType(T.IntegerType())),
    T.StructField("nearest_distances", T.ArrayType(T.DoubleType())),
]
_RESIDUAL = T.StructField("residual", T.ArrayType(T.DoubleType()))


class NewColumns(NamedTuple):
    """The names of the columns to add. One without a name is left out."""

    prediction: str | None
    distance: str | None
    nearest: str | None = None
    nearest_distances: str | None = None
    how_many: int = 1
    """How many centers ``nearest`` lists."""
    residual: str | None = None
    nullable: bool = False
    """Whether a row may get no label, even if the model drops none."""

    @property
    def names(self) -> list[str]:
        return [name for name in (*self[:4], self.residual) if name]


def quoted(name: str) -> str:
    """A column's name in backticks, so that Spark does not read a dot in it as a struct's field."""
    return "`" + name.replace("`", "``") + "`"


def with_labels_from(
    df: DataFrame, saved: SavedModel, points: Column, label: _LabelFunction, new: NewColumns
) -> DataFrame:
    """``df`` with the columns of ``new`` appended.

    ``label`` maps a batch of the column ``points`` to structs like those of a ``Labeller``.
    """
    # An executor keeps a broadcast between tasks, so it prepares the centers only once. The
    # broadcast is not released here: the DataFrame outlives this call, and Spark frees both
    # together.
    broadcast = broadcast_for_session(df.sparkSession, label)
    result = T.StructType(_LABELS[: 4 if new.nearest else 2] + [_RESIDUAL] * bool(new.residual))
    version = VersionUtils.majorMinorVersion(df.sparkSession.version)
    udf = _batched(df, version, points, lambda rows: broadcast.value(rows), result)
    labels, spacer = f"labels_{uuid.uuid4().hex}", f"spacer_{uuid.uuid4().hex}"
    if version >= (4, 2):
        # Straight after a columnar scan, such as Parquet's, a newer Spark runs the UDF in a
        # columnar mode that fails if any column is a vector. Exploding one element puts a row-wise
        # step between the two, and unlike a filter it lets pruning and pushdown through.
        df = df.select("*", F.explode(F.array(F.lit(0))).alias(spacer))
    # The UDF appears once, because on Spark Connect each mention would send the model again.
    df = df.select("*", udf.alias(labels))
    return df.select("*", *_unpacked(F.col(labels), saved, new)).drop(labels, spacer)


def _unpacked(labels: Column, saved: SavedModel, new: NewColumns) -> list[Column]:
    columns = []
    if new.prediction:
        prediction = labels["prediction"]
        if not new.nullable and not (saved.preparation and saved.preparation.missing == "drop"):
            # No label is null here. The literal only tells Spark so, which gives MLlib's schema.
            prediction = F.coalesce(prediction, F.lit(-1))
        # OneHotEncoder and the tree learners read the number of categories from here.
        nominal = {"ml_attr": {"type": "nominal", "num_vals": len(saved.centers)}}
        columns.append(prediction.alias(new.prediction, metadata=nominal))
    others = zip([*_LABELS[1:], _RESIDUAL], [*new[1:4], new.residual], strict=True)
    return columns + [labels[field.name].alias(name) for field, name in others if name]


def _batched(
    df: DataFrame,
    version: tuple[int, int],
    points: Column,
    function: _LabelFunction,
    result: T.StructType,
) -> Column:
    """A UDF column that applies ``function`` to Arrow batches of ``points`` (arrays or structs)."""
    # On Spark Connect the client and the server can be of different versions.
    if hasattr(vectorized, "arrow_udf") and version >= (4, 1):
        return _over_arrow(function, result)(points)
    kind = df.select(points).schema[0].dataType
    if not isinstance(kind, T.ArrayType):
        fields = to_arrow_type(kind)
        return _over_pandas(function, result, lambda batch: _structs(batch, fields))(points)
    single = isinstance(kind.elementType, T.FloatType)
    element = pa.float32() if single else pa.float64()
    udf = _over_pandas(function, result, lambda batch: _array(batch, pa.list_(element)))
    return udf(points if single else points.cast("array<double>"))


def _over_arrow(function: _LabelFunction, result: T.StructType) -> Callable[[Column], Column]:
    def kmeans(batch: pa.Array) -> pa.Array:
        return function(batch.combine_chunks() if isinstance(batch, pa.ChunkedArray) else batch)

    # PySpark tells the kind of UDF from the annotations, which must be classes and not text.
    kmeans.__annotations__ = {"batch": pa.Array, "return": pa.Array}
    return vectorized.arrow_udf(kmeans, result)  # type: ignore[call-overload]


def _over_pandas(
    function: _LabelFunction,
    result: T.StructType,
    to_arrow: Callable[[pd.Series | pd.DataFrame], pa.Array],
) -> Callable[[Column], Column]:
    """Before Spark 4.1 a batched UDF is handed pandas objects, which we turn back into Arrow."""
    import pandas as pd

    def kmeans(batch: pd.Series | pd.DataFrame) -> pd.DataFrame:
        return pa.RecordBatch.from_struct_array(function(to_arrow(batch))).to_pandas()

    kmeans.__annotations__ = {"batch": pd.Series, "return": pd.DataFrame}
    return vectorized.pandas_udf(kmeans, result)  # type: ignore[call-overload]


def _array(series: pd.Series, kind: pa.DataType) -> pa.Array:
    # pandas has NaN for a null number. Within a list NaN is a value, and must stay one.
    return pa.array(list(series) if pa.types.is_nested(kind) else series, kind)


def _structs(frame: pd.DataFrame, kind: pa.StructType) -> pa.Array:
    """Rebuild Arrow structs from a pandas frame, where a null struct is a row of nulls."""
    parts = [_array(frame[field.name], field.type) for field in kind]
    nulls = pa.array(frame.isna().all(axis=1))
    return pa.StructArray.from_arrays(parts, [field.name for field in kind], mask=nulls)
