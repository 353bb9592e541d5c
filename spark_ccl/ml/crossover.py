"""Converting a model to MLlib's class. ``KMeansModel.load`` reads MLlib's files in turn."""

from __future__ import annotations

import json
import time
import uuid
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.ml import clustering
from pyspark.ml.functions import array_to_vector
from pyspark.sql import SparkSession

from spark_ccl.engines.spark.session import is_connect
from spark_ccl.errors import ClusteringWarning, InputError
from spark_ccl.ml.connect_folder import ConnectFolder
from spark_ccl.saved.centers import CenterTables
from spark_ccl.saved.folders import Contents
from spark_ccl.saved.model import SavedModel
from spark_ccl.saved.preparation import check_exportable

if TYPE_CHECKING:
    from py4j.java_gateway import JavaGateway

# Every other param is ours alone, or is refused by MLlib at some value that we allow.
_HANDED_OVER = (
    *("featuresCol", "predictionCol", "weightCol", "distanceMeasure"),
    *("k", "initMode", "initSteps", "maxIter", "tol", "seed"),
)


def to_mllib(
    saved: SavedModel, session: SparkSession, scratch: str | None
) -> clustering.KMeansModel:
    check_exportable(saved.preparation, "MLlib's KMeansModel")
    if saved.prices is not None and saved.prices.any():
        warnings.warn(
            "This model balances its clusters by a price for each center, and MLlib's has no place "
            "for prices. It will send every row to the nearest center, so some labels change and "
            "the limit on sizes is lost. To keep them, use this model's own transform.",
            ClusteringWarning,
            stacklevel=3,
        )
    if is_connect(session):
        model = _through_files(saved, session, scratch)
    else:
        model = _through_jvm(saved, session)
    model._set(**_params(saved))
    if not is_connect(session):
        # predict and PMML read the Java object's params, which PySpark otherwise sets lazily.
        model._transfer_params_to_java()
    return model


def _params(saved: SavedModel) -> dict[str, Any]:
    values = {**saved.defaults, **saved.params, "distanceMeasure": saved.distance}
    if values.get("k", 2) < 2:
        del values["k"]
    if values.get("initMode") not in ("k-means||", "random"):
        values.pop("initMode", None)
    if not -(2**63) <= values.get("seed", 0) < 2**63:
        del values["seed"]
    return {name: values[name] for name in _HANDED_OVER if name in values}


def _through_jvm(saved: SavedModel, session: SparkSession) -> clustering.KMeansModel:
    spark = session._jvm.org.apache.spark  # type: ignore[union-attr]
    wrap = session._jvm.java.nio.ByteBuffer.wrap  # type: ignore[union-attr]
    gateway: JavaGateway = session.sparkContext._gateway
    k, d = saved.centers.shape
    vectors = gateway.new_array(spark.mllib.linalg.Vector, k)
    dense, double = spark.mllib.linalg.DenseVector, gateway.jvm.double
    for index, center in enumerate(saved.centers):
        # As bytes, because py4j would send a list one number at a time.
        values = gateway.new_array(double, d)
        wrap(np.asarray(center, dtype=">f8").tobytes()).asDoubleBuffer().get(values)
        vectors[index] = dense(values)
    parent = spark.mllib.clustering.KMeansModel(vectors, saved.distance, 0.0, -1)
    return clustering.KMeansModel(spark.ml.clustering.KMeansModel(saved.uid, parent))


def _through_files(
    saved: SavedModel, session: SparkSession, scratch: str | None
) -> clustering.KMeansModel:
    if session.version.startswith("3."):
        raise InputError(
            "MLlib runs on Spark Connect only from Spark 4.0. Save this model, then load it and "
            "call toMLlib in a classic session."
        )
    metadata = {
        "class": "org.apache.spark.ml.clustering.KMeansModel",
        "timestamp": int(time.time() * 1000),
        "sparkVersion": session.version,
        "uid": saved.uid,
        "paramMap": _params(saved),
        "defaultParamMap": {},
    }
    parent = str(scratch or session.conf.get("spark.sql.warehouse.dir")).rstrip("/")
    folder = ConnectFolder(session, f"{parent}/spark-ccl-{uuid.uuid4().hex}")
    try:
        folder.fill(
            Contents(json.dumps(metadata), CenterTables(saved.centers)),
            lambda rows: rows.withColumn("clusterCenter", array_to_vector(rows["clusterCenter"])),
        )
        return clustering.KMeansModel.load(folder.path)
    finally:
        folder.remove()
