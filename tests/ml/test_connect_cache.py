"""Saving through Spark Connect leaves nothing in the server's cache."""

import numpy as np
import pytest

from spark_ccl.saved.model import SavedModel, decode_model, encode_model


@pytest.fixture
def cached_blocks(spark, spark_kind):
    if spark_kind != "connect":
        pytest.skip("Only Spark Connect caches what it is sent")
    from pyspark import SparkContext

    # The test's server runs in a JVM that this process started.
    blocks = SparkContext._jvm.org.apache.spark.SparkEnv.get().blockManager().blockInfoManager()
    return lambda: blocks.entries().mkString().count("(cache_")


def test_checkpoints_and_models_are_not_cached(spark, cached_blocks, tmp_path, monkeypatch):
    from spark_ccl.ml.connect_folder import ConnectFolder
    from spark_ccl.storage import connect

    random, before = np.random.default_rng(0), cached_blocks()
    monkeypatch.setattr(connect, "_REQUEST_PIECES", 3)
    for _ in range(2):
        connect.ConnectFile(spark, f"{tmp_path}/saved").write(data := random.bytes(4 << 20))
    assert connect.ConnectFile(spark, f"{tmp_path}/saved").read() == data
    folder, centers = ConnectFolder(spark, f"{tmp_path}/model"), random.random((500, 500))
    folder.write(encode_model(SavedModel(centers, "euclidean")), overwrite=False)
    np.testing.assert_array_equal(decode_model(folder).centers, centers)
    assert cached_blocks() == before
    spark.createDataFrame([(random.bytes(2 << 20),)], "data binary")
    assert cached_blocks() > before, "the count sees what createDataFrame leaves"


def test_a_write_that_stops_between_requests_does_not_count(spark, tmp_path, monkeypatch):
    from spark_ccl.storage import connect

    file, frame_of, requests = connect.ConnectFile(spark, f"{tmp_path}/saved"), connect.frame_of, []
    file.write(b"whole")

    def failing(*arguments):
        if requests:
            raise KeyboardInterrupt
        requests.append(1)
        return frame_of(*arguments)

    monkeypatch.setattr(connect, "_REQUEST_PIECES", 1)
    monkeypatch.setattr(connect, "frame_of", failing)
    with pytest.raises(KeyboardInterrupt):
        file.write(bytes(2 << 20))
    assert connect.ConnectFile(spark, f"{tmp_path}/saved").read() == b"whole"
