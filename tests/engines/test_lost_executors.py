"""Faults that need executors in processes of their own: `pytest --spark local-cluster`."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_ccl
from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from spark_ccl.shard.info import Fingerprint
from tests import fits, oracle
from tests.engines import meddling

pytestmark = pytest.mark.slow

POINTS = np.random.default_rng(0).normal(size=(8000, 12))
VALUES = {"k": 150, "max_iter": 8, "min_gain": 0}


@pytest.fixture(autouse=True)
def two_executors(request, spark_kind):
    if spark_kind != "local-cluster":
        pytest.skip("needs --spark local-cluster")
    wait_for_both(request.getfixturevalue("spark"))


def wait_for_both(spark):
    from spark_ccl.engines.spark.cluster import Cluster

    wait_until(lambda: Cluster(spark).executors(2) == 2)


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


def test_an_executor_is_killed_during_ingest(spark, tmp_path):
    @F.udf("boolean")
    def deadly(first):
        if first == float(POINTS[3000, 0]):
            meddling.kill_own_executor(tmp_path / "killed")
        return True

    df = fits.frame(spark, POINTS).where(deadly(F.col("features")[0]))
    with SparkEngine(df, "features") as engine:
        result = fit(engine, Settings.of(VALUES))
    assert (tmp_path / "killed").exists()
    np.testing.assert_allclose(result.centers, spark_ccl.cluster(POINTS, **VALUES).centers)


@pytest.mark.parametrize(
    ("ccl", "moments"),
    [
        ("exact", ["seeding: fetch", "round 2", "round 6"]),
        ("dynamic", ["seeding: count", "round 4", "true labels and cost"]),
        ("static", ["round 3"]),
    ],
)
def test_executors_are_killed_during_seeding_and_rounds(spark, tmp_path, ccl, moments):
    def meddle(operation, description):
        if description in moments:
            return meddling.KillsExecutor(operation, tmp_path / description)

    expected = spark_ccl.cluster(POINTS, ccl=ccl, **VALUES)
    with fits.engine_for(spark, POINTS, partitions=5) as engine:
        result = fit(meddling.Meddled(engine, meddle), Settings.of({"ccl": ccl, **VALUES}))
    assert result.method == ccl
    assert len(list(tmp_path.iterdir())) == len(moments)
    assert not meddling.roots(engine)
    fits.assert_true_result(result, POINTS)
    assert result.cost == pytest.approx(expected.cost, rel=0.001)
    if ccl != "dynamic":
        np.testing.assert_allclose(result.centers, expected.centers, atol=1e-11)


def test_shards_spread_out_again_when_an_executor_returns(spark, tmp_path):
    with fits.engine_for(spark, POINTS) as engine:
        # A new executor may come soon enough to take the lost rows. Then the kill is repeated.
        for attempt in range(8):
            killing = meddling.KillsExecutor(Fingerprint(), tmp_path / f"killed-{attempt}")
            before = engine.run(killing).value
            if engine._ingested.largest_fraction() == 1:
                break
        assert engine._ingested.largest_fraction() == 1
        wait_for_both(spark)
        wait_until(lambda: engine.run(Fingerprint()) and engine._ingested.largest_fraction() < 0.6)
        assert engine.run(Fingerprint()).value == before


def test_one_partition_is_dealt_out_to_both_executors(spark):
    with fits.engine_for(spark, POINTS, partitions=1) as engine:
        assert engine._ingested.largest_fraction() == 1
        wait_until(lambda: engine.run(Fingerprint()) and engine._ingested.largest_fraction() < 0.6)
        result = fit(engine, Settings.of({"init": POINTS[:9], "max_iter": 2}))
    np.testing.assert_allclose(result.centers, oracle.lloyd(POINTS, POINTS[:9], 2))


@pytest.mark.parametrize("partitions", [1, 12])
def test_few_rows_are_not_cut_up_for_executors_that_dynamic_allocation_might_add(spark, partitions):
    with (
        meddling.core_setting(spark, "spark.dynamicAllocation.enabled", "true"),
        fits.engine_for(spark, POINTS, partitions=partitions) as engine,
    ):
        first = engine._ingested
        assert first.tasks == partitions
        wait_until(lambda: engine.run(Fingerprint()) and engine._ingested is not first)
        assert engine._ingested.tasks == 2
        assert engine._cluster.partitions(2, 10**9) == 59


def test_only_the_shard_of_a_busy_executor_is_rebuilt(spark, tmp_path):
    busy, done = tmp_path / "busy", tmp_path / "done"

    def occupy(rows):
        busy.touch()
        while not done.exists():
            time.sleep(0.1)
        return rows

    with fits.engine_for(spark, POINTS) as engine, ThreadPoolExecutor(1) as thread:
        before = meddling.partition_folders(engine)
        assert engine._ingested.largest_fraction() < 0.6
        thread.submit(spark.sparkContext.parallelize([1], 1).mapPartitions(occupy).collect)
        try:
            wait_until(busy.exists)
            result = fit(engine, Settings.of({"init": POINTS[:9], "max_iter": 2}))
            after = meddling.partition_folders(engine)
        finally:
            done.touch()
    assert sorted(len(after[index] - before[index]) for index in before) == [0, 1]
    np.testing.assert_allclose(result.centers, oracle.lloyd(POINTS, POINTS[:9], 2))


def test_a_partition_past_2_gb_and_the_executors_memory_is_ingested_batch_by_batch(spark):
    rows, d = 550_000, 512
    value = (F.col("id") % 2 * 10 + F.col("id") / rows).cast("double")
    df = spark.range(0, rows, 1, 1).select(F.array_repeat(value, d).alias("features"))
    with SparkEngine(df, "features") as engine:
        (folder,) = meddling.partition_folders(engine)[0]
        assert sum(path.stat().st_size for path in folder.glob("*.points.arrow")) > 2**31
        result = fit(engine, Settings.of({"init": np.outer([0, 9], np.ones(d)), "max_iter": 1}))
    means = [np.arange(0, rows, 2).mean() / rows, 10 + np.arange(1, rows, 2).mean() / rows]
    np.testing.assert_allclose(result.centers, np.outer(means, np.ones(d)))
