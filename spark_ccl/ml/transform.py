"""Adding each row's cluster and distance to a DataFrame, lazily.

It is a UDF and not ``mapInArrow``, so the other columns stay in the JVM: any type and its metadata
survive, and Spark can still prune columns and push filters down.
"""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, IntegerType, StructType

from spark_ccl.engines.spark.sharing import share
from spark_ccl.errors import InputError
from spark_ccl.ml.batches import map_batches, with_udf_columns
from spark_ccl.ml.inputs import points_column
from spark_ccl.saved.model import SavedModel

_LABELLED = StructType().add("prediction", IntegerType()).add("distance", DoubleType())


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
    return with_udf_columns(df, outputs)


def check_outputs(df: DataFrame, prediction_col: str | None, distance_col: str | None) -> None:
    """Refuse to shadow a column. Spark ignores case in names unless told otherwise."""
    taken = list(df.columns)
    for param, name in (("predictionCol", prediction_col), ("distanceCol", distance_col)):
        if not name:
            continue
        # The setting is read last, because a managed platform may refuse to show it.
        if name in taken or (name.lower() in map(str.lower, taken) and not _minds_case(df)):
            raise InputError(f"Column {name!r} already exists. Set {param} to another name.")
        taken.append(name)


def _minds_case(df: DataFrame) -> bool:
    return str(df.sparkSession.conf.get("spark.sql.caseSensitive")).lower() == "true"


def _labelled(df: DataFrame, saved: SavedModel, features_col: str) -> Column:
    # Imported late, so that setting params and loading do not wait for Numba.
    from spark_ccl.ml.labelling import Labeller

    points = points_column(df, saved, features_col)
    # A worker keeps a broadcast value between tasks, and with it the prepared centers. It is never
    # released here: the DataFrame outlives this call, and Spark frees the copy along with it.
    shared = share(df.sparkSession, Labeller(saved, features_col))
    return map_batches(df, points, lambda rows: shared.value(rows), _LABELLED)
