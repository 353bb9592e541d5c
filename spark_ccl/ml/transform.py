"""Adding each row's cluster and distance to a DataFrame, lazily.

It is a UDF and not ``mapInArrow``, so the other columns stay in the JVM: any type and its metadata
survive, and Spark can still prune columns and push filters down.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas import functions as vectorized
from pyspark.sql.types import ArrayType, DoubleType, FloatType, IntegerType, StructType

from spark_ccl.engines.spark.sharing import share
from spark_ccl.errors import InputError
from spark_ccl.ml.inputs import points_column
from spark_ccl.saved.model import SavedModel

_LABELLED = StructType().add("prediction", IntegerType()).add("distance", DoubleType())

_Batches = Callable[[Iterator[pa.Array]], Iterator[pa.StructArray]]


def with_labels(
    df: DataFrame,
    saved: SavedModel,
    features_col: str,
    prediction_col: str | None,
    distance_col: str | None,
) -> DataFrame:
    """``df`` and after its own columns those of the two outputs that have a name."""
    check_outputs(df, prediction_col, distance_col)
    labelled = _labelled(df, saved, features_col)
    prediction, distance = labelled["prediction"], labelled["distance"]
    if saved.preparation is None or saved.preparation.missing != "drop":
        # No label is null here. The literal only tells Spark so, which gives MLlib's schema.
        prediction = F.coalesce(prediction, F.lit(-1))
    outputs = []
    if prediction_col:
        # OneHotEncoder and the tree learners read the number of categories from here.
        nominal = {"ml_attr": {"type": "nominal", "num_vals": len(saved.centers)}}
        outputs.append(prediction.alias(prediction_col, metadata=nominal))
    if distance_col:
        outputs.append(distance.alias(distance_col))
    return df.select("*", *outputs)


def check_outputs(df: DataFrame, prediction_col: str | None, distance_col: str | None) -> None:
    """Refuse to shadow a column. Spark ignores case in names unless told otherwise."""
    sensitive = str(df.sparkSession.conf.get("spark.sql.caseSensitive")).lower() == "true"
    fold = str if sensitive else str.lower
    taken = set(map(fold, df.columns))
    for param, name in (("predictionCol", prediction_col), ("distanceCol", distance_col)):
        if name and fold(name) in taken:
            raise InputError(f"Column {name!r} already exists. Set {param} to another name.")
        taken.add(fold(name or ""))


def _labelled(df: DataFrame, saved: SavedModel, features_col: str) -> Column:
    points = points_column(df, saved, features_col)
    # Never released: the DataFrame outlives this call, and Spark frees the copy along with it.
    shared = share(df.sparkSession, saved)

    def label(batches: Iterator[pa.Array]) -> Iterator[pa.StructArray]:
        from spark_ccl.ml.labelling import Labeller

        return map(Labeller(shared.value, features_col), batches)

    if hasattr(vectorized, "arrow_udf"):
        return _over_arrow(label)(points)
    kind = df.select(points).schema[0].dataType
    if isinstance(kind, ArrayType) and not isinstance(kind.elementType, FloatType):
        points = points.cast("array<double>")
    return _over_pandas(label)(points)


def _over_arrow(label: _Batches) -> Any:
    def kmeans(batches):  # type: ignore[no-untyped-def]
        yield from label(batches)

    kmeans.__annotations__ = {"batches": Iterator[pa.Array], "return": Iterator[pa.Array]}
    return vectorized.arrow_udf(kmeans, _LABELLED)  # type: ignore[call-overload]


def _over_pandas(label: _Batches) -> Any:
    """Before Spark 4.1 a batched UDF is handed pandas objects, which we turn back into Arrow."""
    import pandas as pd

    def as_arrow(batch: pd.Series | pd.DataFrame) -> pa.Array:
        if isinstance(batch, pd.Series):
            first = batch.first_valid_index()
            single = first is not None and batch[first].dtype == "float32"
            return pa.array(list(batch), pa.list_(pa.float32() if single else pa.float64()))
        parts = {
            "type": pa.array(batch["type"], pa.int8()),
            "size": pa.array(batch["size"], pa.int32()),
            "indices": pa.array(list(batch["indices"]), pa.list_(pa.int32())),
            "values": pa.array(list(batch["values"]), pa.list_(pa.float64())),
        }
        nulls = parts["type"].is_null()
        return pa.StructArray.from_arrays(list(parts.values()), list(parts), mask=nulls)

    def kmeans(batches):  # type: ignore[no-untyped-def]
        for labelled in label(map(as_arrow, batches)):
            yield pa.RecordBatch.from_struct_array(labelled).to_pandas()

    kmeans.__annotations__ = {"batches": Iterator[pd.Series], "return": Iterator[pd.DataFrame]}
    return vectorized.pandas_udf(kmeans, _LABELLED)  # type: ignore[call-overload]
