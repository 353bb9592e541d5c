"""What the tasks of one executor share: a prepared operation, and the adding of their replies."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import spark_ccl
from spark_ccl.engines.spark import ingested
from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.engines.spark.executor_cache import ExecutorCache
from spark_ccl.engines.spark.messages import TaskReport
from spark_ccl.engines.spark.team import hand_in
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.graph import Graph
from spark_ccl.fitting.ivf import Regions
from spark_ccl.settings import Settings
from spark_ccl.shard.operations.sampling import Masses
from spark_ccl.shard.search.transform import Float32Transform
from tests import fits, oracle
from tests.engines import meddling

POINTS = oracle.blobs(1200, 100, 10)
SETTINGS = Settings.of({"init": POINTS[:100], "max_iter": 3, "min_gain": 0})
EXPECTED = oracle.lloyd(POINTS, POINTS[:100], 3)
TEAM = [(0, 0), (1, 0), (2, 0)]


def report(index):
    return TaskReport(index, reply=Masses(np.full(3, 10.0**index)))


def test_the_last_task_returns_every_report_with_one_reply(tmp_path):
    assert hand_in(report(2), TEAM, tmp_path) == hand_in(report(0), TEAM, tmp_path) == []
    last, *others = hand_in(report(1), TEAM, tmp_path)
    assert last.reply.values.tolist() == [111] * 3
    assert [(each.index, each.reply) for each in others] == [(0, None), (2, None)]


def test_of_tasks_that_end_together_exactly_one_is_the_last(tmp_path):
    for folder in (tmp_path / str(number) for number in range(30)):
        with ThreadPoolExecutor(3) as threads:
            returned = threads.map(hand_in, map(report, range(3)), [TEAM] * 3, [folder] * 3)
        assert sorted(map(len, returned)) == [0, 0, 3]


def test_a_task_whose_disk_fails_replies_alone(tmp_path):
    (alone,) = hand_in(report(1), TEAM, tmp_path / "no" / "folder")
    assert alone.reply.values.tolist() == [10] * 3


def test_a_value_whose_maker_died_halfway_is_made_again(tmp_path):
    script = f"""
import os, pathlib, numpy as np
from spark_ccl.engines.spark.executor_cache import ExecutorCache
class Deadly:
    def __reduce__(self):
        os._exit(9)
ExecutorCache(pathlib.Path({str(tmp_path)!r})).once("value", lambda: (np.zeros(10**5), Deadly()))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert (tmp_path / "value.partial").stat().st_size > 10**5
    np.testing.assert_array_equal(ExecutorCache(tmp_path).once("value", lambda: POINTS), POINTS)
    np.testing.assert_array_equal(ExecutorCache(tmp_path).once("value", pytest.fail), POINTS)


def test_an_array_is_stored_once_and_a_damaged_or_missing_store_is_done_without(tmp_path):
    store = ExecutorCache(tmp_path)
    first = store.once("first", lambda: POINTS)
    np.testing.assert_array_equal(store.once("second", lambda: first[5:]), POINTS[5:])
    assert (tmp_path / "second").stat().st_size < 1000
    (tmp_path / "cut").write_bytes((tmp_path / "first").read_bytes()[:5000])
    assert ExecutorCache(tmp_path).once("cut", lambda: 1) == 1
    assert ExecutorCache(tmp_path / "gone").once("first", lambda: 2) == 2


@pytest.fixture
def engine(spark, monkeypatch):
    """With six partitions, so that each executor has several tasks, whatever its cores."""
    monkeypatch.setattr(Cluster, "partitions", lambda *arguments: 6)
    with fits.engine_for(spark, POINTS, partitions=6) as engine:
        yield engine


def test_an_executor_prepares_once_and_sends_one_reply(engine, tmp_path):
    operation = meddling.Doubles(tmp_path)
    reports = engine._ingested.run(operation, 1 << 30, "")
    replies = [each.reply.values for each in reports if each.reply is not None]
    assert len(reports) == 6
    assert len(replies) == len(list(tmp_path.iterdir())) == len({each.executor for each in reports})
    np.testing.assert_allclose(sum(replies), 2 * len(POINTS) * operation.values)


@pytest.mark.parametrize("fault", ["dies halfway", "dies after", "twice", "executor lost"])
def test_a_teams_faults_change_no_result(engine, spark_kind, tmp_path, fault):
    if fault == "executor lost" and spark_kind != "local-cluster":
        pytest.skip("needs --spark local-cluster")
    marker = tmp_path / "marker"

    def meddle(operation, description):
        if description != "round 2":
            return None
        if fault == "twice":
            marker.touch()
            with ThreadPoolExecutor(2) as threads:
                list(threads.map(engine.run, [operation] * 2))
            return None
        kinds = {"dies halfway": meddling.DiesHalfway, "dies after": meddling.DiesAfterHandingIn}
        faulty = kinds.get(fault, meddling.KillsExecutor)(operation, marker)
        assert faulty.reply_bytes > 1 << 16
        return faulty

    result = fit(meddling.Meddled(engine, meddle), SETTINGS)
    assert marker.exists()
    np.testing.assert_allclose(result.centers, EXPECTED, atol=1e-11)
    fits.assert_true_result(result, POINTS)
    assert all(len(list(root.glob("pass-*"))) <= 1 for root in meddling.roots(engine))


@pytest.mark.parametrize("fault", [None, "region gone", "dies halfway", "executor lost"])
def test_rows_that_are_dealt_out_by_region_give_the_same_clusters(
    spark, spark_kind, monkeypatch, tmp_path, fault
):
    if fault == "executor lost" and spark_kind != "local-cluster":
        pytest.skip("needs --spark local-cluster")
    monkeypatch.setattr(Cluster, "partitions", lambda *arguments: 8)
    monkeypatch.setattr("spark_ccl.engines.spark.engine._REGROUPED_VALUES", 0)
    # The clock decides when rows are spread again. That drops their labels, and changes the path.
    monkeypatch.setattr(SparkEngine, "_spread_if_worthwhile", lambda *arguments: None)
    random = np.random.default_rng(0)
    points, weights = random.normal(size=(5200, 8)), random.choice([0.5, 1, 2], 5200)
    values, touched = {"k": 512, "init": "batched", "max_iter": 8}, []

    def meddle(operation, description):
        if description == "round 1":
            regions = [path for root in meddling.roots(engine) for path in root.glob("*/region-*")]
            assert len(regions) == len(engine._ingested._regrouped) >= 4
            alone = engine._ingested.run(
                meddling.CountsClusters(operation.centers.values), 1 << 30, ""
            )
            touched.extend(each.reply.values for each in alone)
        # Round 4 follows a relocation, where lost labels could do most harm.
        if description == "round 4" and fault == "region gone":
            shutil.rmtree(
                next(path for root in meddling.roots(engine) for path in root.glob("*/region-*"))
            )
        elif description == "round 4" and fault:
            kind = meddling.DiesHalfway if fault == "dies halfway" else meddling.KillsExecutor
            return kind(operation, tmp_path / "marker")

    with fits.engine_for(spark, points, weights, partitions=8) as engine:
        result = fit(meddling.Meddled(engine, meddle), Settings.of(values))
        assert fault != "region gone" or not engine._ingested._regrouped
    assert not meddling.roots(engine)
    # At random, a task's 650 rows would fall in about 370 of the clusters.
    assert min(touched) < 270
    fits.assert_true_result(result, points, weights)
    expected = spark_ccl.cluster(points, weights=weights, **values)
    if fault:
        assert result.cost == pytest.approx(expected.cost, rel=0.005)
    else:
        np.testing.assert_allclose(result.centers, expected.centers, atol=1e-9)


def test_the_executors_find_the_neighbours_of_very_many_centers(engine):
    centers = np.random.default_rng(0).normal(size=(17_000, 4))
    transform = Float32Transform.around(centers, 9.0, sparse=False)
    expected = Graph(fits.engine_for(None, centers), centers, transform).ranked
    before = next(engine._ingested._passes)
    np.testing.assert_array_equal(Graph(engine, centers, transform).ranked, expected)
    assert next(engine._ingested._passes) == before + 2


def test_a_model_is_prepared_once_on_each_executor(spark, spark_kind, tmp_path):
    shared = broadcast_for_session(spark, meddling.Logged(tmp_path))

    def total(batches):
        list(batches)
        yield pa.RecordBatch.from_pydict({"total": [shared.value.doubled().sum()]})

    totals = spark.range(0, 8, 1, 8).mapInArrow(total, "total double").collect()
    assert [row[0] for row in totals] == [2 * meddling.Logged(tmp_path).values.sum()] * 8
    assert len(list(tmp_path.iterdir())) <= 1 + (spark_kind == "local-cluster")


def test_a_large_model_labels_rows_from_its_shared_copy(spark):
    centers = np.random.default_rng(0).normal(size=(900, 100))
    df = fits.frame(spark, POINTS)
    model = spark_ccl.KMeans(initialCenters=centers, maxIter=0).fit(df)
    labels = [row[0] for row in model.transform(df).select("prediction").collect()]
    assert labels == oracle.squared(POINTS, centers).argmin(axis=1).tolist()


@pytest.mark.parametrize("step", ["WriteRegionKeys", "GatherRegion"])
def test_regrouping_that_cannot_write_leaves_the_rows_where_they_were(spark, monkeypatch, step):
    real = getattr(ingested, step)

    def failing(*arguments):
        """The task looks for its team's files under a name that no folder can have."""
        return replace(real(*arguments), ingest="no/such/folder")

    monkeypatch.setattr(ingested, step, failing)
    monkeypatch.setattr(Cluster, "partitions", lambda *arguments: 8)
    with fits.engine_for(spark, POINTS, partitions=8) as engine:
        assert engine._ingested.may_regroup()
        transform = Float32Transform.around(POINTS[:50], engine.info.peak, sparse=False)
        engine._ingested.regroup(Regions.around(POINTS[:50], transform))
        assert not engine._ingested._regrouped
        np.testing.assert_allclose(fit(engine, SETTINGS).centers, EXPECTED, atol=1e-11)
