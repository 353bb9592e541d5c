"""Partitions, cores and attempts that are not alike throughout a fit."""

from dataclasses import replace

import numpy as np
import pytest
from pyspark import TaskContext
from pyspark.sql import functions as F

from spark_ccl.engines.spark import tasks
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.engines.spark.executor import Executor
from spark_ccl.engines.spark.ingested import IngestedInput
from spark_ccl.engines.spark.pickling import dumps, loads
from spark_ccl.errors import ClusterError, ClusteringWarning
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from spark_ccl.shard.info import Fingerprint
from tests import fits, oracle
from tests.engines import meddling

POINTS = oracle.blobs(200, 4, 10)


def test_partitions_that_are_stored_as_int8_and_uint8_are_seeded_together(spark):
    df = spark.range(-50, 50, 1, 2).select(F.array("id", F.col("id") % 7).alias("features"))
    with SparkEngine(df, "features") as engine:
        result = fit(engine, Settings.of({"k": 3, "init": "k-means++", "max_iter": 1}))
    ids = np.arange(-50.0, 50)
    fits.assert_true_result(result, np.column_stack([ids, np.fmod(ids, 7)]))


def test_a_streamed_pass_uses_cores_that_came_later_and_is_not_tried_for_ever(spark, monkeypatch):
    with meddling.core_setting(spark, "spark.io.encryption.enabled", "true"):
        engine = fits.engine_for(spark, POINTS, partitions=5)
    with pytest.warns(ClusteringWarning), engine:
        monkeypatch.setattr(Cluster, "cores", lambda _: 3)
        reports = engine._streamed(engine._columns, Fingerprint(), "")
        assert len(reports) == 3 and sum(each.info.rows for each in reports) == 200

        lost = iter([None] * 3)
        monkeypatch.setattr("spark_ccl.engines.spark.engine.put_together", lambda _: next(lost))
        with pytest.raises(ClusterError, match="3 times in a row"):
            engine.run(Fingerprint())


def test_a_second_attempt_away_from_its_shard_lets_the_first_finish(spark, spark_kind, monkeypatch):
    """On one machine Spark starts no speculative copy, so a failure brings the second attempt."""
    if spark_kind != "local-cluster":
        pytest.skip("needs --spark local-cluster, where speculation is on")
    sent, job = [], IngestedInput._job
    monkeypatch.setattr(IngestedInput, "_job", lambda *of: sent.append(of[1]) or job(*of))
    with fits.engine_for(spark, POINTS) as engine:
        engine.run(Fingerprint())
        task, token = sent[-1], engine._ingested.tokens[0]
    away = dumps(replace(token, executor=Executor("elsewhere", ())))

    def attempt(_):
        waits = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tasks.time, "sleep", waits.append)
            ((_, body),) = task(away, 0)
        if not TaskContext.get().attemptNumber() and not waits:
            raise RuntimeError("The first attempt did not wait.")
        return TaskContext.get().attemptNumber(), loads(body).fault, waits

    [(number, fault, waits)] = spark.sparkContext.parallelize([0], 1).map(attempt).collect()
    assert (number, fault) == (1, "away") and waits[0] >= 5
