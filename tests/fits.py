"""Running one fit on either engine."""

import numpy as np

from spark_ccl.engines.local import LocalEngine
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from spark_ccl.shard.data.validation import from_array
from tests import oracle

DYNAMIC_POINTS, DYNAMIC_K = oracle.blobs(5100, 6, 40, spread=2.0), 130
"""About the least on which ``ccl="dynamic"`` runs as itself, and not as "exact" or "off"."""


def frame(spark, points, weights=None, partitions=2):
    """Columns `features` and `weight`. A SciPy matrix becomes sparse vectors."""
    from pyspark.ml.linalg import Vectors, VectorUDT
    from pyspark.sql.types import ArrayType, DoubleType, FloatType, StructType

    if hasattr(points, "tocsr"):
        kind = VectorUDT()
        rows = [Vectors.sparse(row.shape[1], row.indices, row.data) for row in points.tocsr()]
    else:
        kind = ArrayType(FloatType() if points.dtype == np.float32 else DoubleType())
        rows = points.astype(float).tolist()
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
    schema = StructType().add("features", kind).add("weight", DoubleType())
    df = spark.createDataFrame(list(zip(rows, weights.tolist(), strict=True)), schema)
    return df if partitions == 2 else df.repartition(partitions)


def engine_for(spark, points, weights=None, partitions=2, cosine=False):
    if spark is None:
        return LocalEngine(from_array(points, weights, cosine=cosine), shards=partitions)
    from spark_ccl.engines.spark.engine import SparkEngine

    df = frame(spark, points, weights, partitions)
    return SparkEngine(df, "features", None if weights is None else "weight", cosine)


def run(spark, points, weights=None, partitions=2, **values):
    settings = Settings.of(values)
    with engine_for(spark, points, weights, partitions, settings.cosine) as engine:
        return fit(engine, settings, label=spark is None)


def assert_true_result(result, points, weights=None):
    """The labels, sizes and cost are those of the centers that came back."""
    labels = oracle.squared(points, result.centers).argmin(axis=1)
    np.testing.assert_array_equal(result.sizes, np.bincount(labels, None, len(result.centers)))
    np.testing.assert_allclose(result.cost, oracle.cost(points, result.centers, weights), 1e-9)
    if result.labels is not None:
        np.testing.assert_array_equal(result.labels, labels)
