"""`device` on real Spark, whose one executor has a GPU with the address 0."""

import os

import numpy as np
import pyarrow.parquet as pq
import pytest

pytest.importorskip("pyspark")

from spark_ccl import KMeans, KMeansModel, load
from spark_ccl.cli.main import main
from spark_ccl.gpu import card
from tests import sessions
from tests.gpu.answers import blobs, squared_distances

POINTS = blobs(300, 6, 5)
WEIGHTS = 1.0 + np.arange(300) % 3


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    script = folder / "discover.sh"
    script.write_text("""#!/bin/sh\necho '{"name": "gpu", "addresses": ["0"]}'\n""")
    script.chmod(0o700)
    os.environ.update(sessions.cluster_environment(folder))
    builder = SparkSession.builder.master("local-cluster[1,1,1024]")
    for name, value in {
        "ui.enabled": "false",
        "task.maxFailures": "1",
        "local.dir": str(folder),
        "sql.warehouse.dir": str(folder / "warehouse"),
        "worker.resource.gpu.discoveryScript": str(script),
        **{f"{each}.resource.gpu.amount": "1" for each in ("worker", "executor", "task")},
    }.items():
        builder = builder.config(f"spark.{name}", value)
    session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="module")
def df(spark):
    rows = zip(range(300), POINTS.tolist(), WEIGHTS.tolist(), strict=True)
    return spark.createDataFrame(rows, "id int, features array<double>, weight double")


def test_a_task_knows_its_address(spark):
    assert card.task_addresses() is None
    tasks = spark.sparkContext.parallelize([0], 1)
    assert tasks.map(lambda _: card.task_addresses()).collect() == [["0"]]


@pytest.mark.parametrize("params", [{}, {"sampleRows": 100, "distanceMeasure": "cosine"}], ids=str)
def test_the_fit_is_that_of_the_cores(df, params):
    estimator = KMeans(k=7, seed=1, weightCol="weight", **params)
    expected, model = estimator.fit(df), estimator.setDevice("cuda").fit(df)
    np.testing.assert_allclose(model.clusterCenters(), expected.clusterCenters())
    assert model.summary.clusterSizes == expected.summary.clusterSizes
    assert model.summary.trainingCost == pytest.approx(expected.summary.trainingCost)


def test_transform_is_true_and_the_model_keeps_its_device(df, tmp_path):
    KMeans(k=7, seed=1, device="cuda", numNearest=2).fit(df).save(str(tmp_path / "model"))
    model = KMeansModel.load(str(tmp_path / "model"))
    assert model.getDevice() == "cuda"
    expected = np.argsort(squared_distances(POINTS, model.clusterCenters()))[:, :2].tolist()
    for device in ("cuda", "cpu"):
        rows = sorted(model.setDevice(device).transform(df).select("id", "nearest").collect())
        assert [row.nearest for row in rows] == expected


def test_executors_with_no_gpu_say_so(spark, df, tmp_path, capsys):
    model, environment = KMeans(k=3).fit(df), spark.sparkContext.environment
    df.write.parquet(str(tmp_path / "in"))
    words = f"cluster --input {tmp_path}/in --k 3 --device cuda --engine spark --output".split()
    environment.update(CUDA_VISIBLE_DEVICES="", TRITON_INTERPRET="0")
    try:
        with pytest.raises(Exception, match="The GPU was asked for"):
            KMeans(k=3, device="cuda").fit(df)
        with pytest.raises(Exception, match="The GPU was asked for"):
            model.setDevice("cuda").transform(df).collect()
    finally:
        del environment["CUDA_VISIBLE_DEVICES"], environment["TRITON_INTERPRET"]
    main([*words, str(tmp_path / "out")])
    table = pq.read_table(tmp_path / "out/assignments").sort_by("id")
    expected = squared_distances(POINTS, load(tmp_path / "out").centers).argmin(axis=1)
    np.testing.assert_array_equal(table["prediction"], expected)
