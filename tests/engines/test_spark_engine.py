"""The Spark engine on whichever session `--spark` names."""

import shutil
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest
from pyspark import cloudpickle
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

import spark_ccl
from spark_ccl.engines.engine import MessageLimit
from spark_ccl.engines.spark import messages
from spark_ccl.engines.spark.broadcast import broadcast_for_session
from spark_ccl.engines.spark.cluster import Cluster
from spark_ccl.engines.spark.engine import SparkEngine
from spark_ccl.engines.spark.messages import TaskReport
from spark_ccl.engines.spark.session import is_connect
from spark_ccl.errors import ClusterError, ClusteringWarning, InputError
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from spark_ccl.shard.operations.sampling import Masses
from tests import fits, oracle
from tests.engines import meddling

BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
POINTS = oracle.blobs(2000, 4, 10)
SETTINGS = Settings.of({"init": POINTS[:30], "max_iter": 5, "min_gain": 0})
EXPECTED = oracle.lloyd(POINTS, POINTS[:30], 5)


def assert_undisturbed(result):
    np.testing.assert_allclose(result.centers, EXPECTED, atol=1e-11)
    fits.assert_true_result(result, POINTS)


def test_points_are_ingested_once_into_files_that_only_their_owner_can_read(spark):
    with fits.engine_for(spark, POINTS, partitions=5) as engine:
        before = meddling.partition_folders(engine)
        assert_undisturbed(fit(engine, SETTINGS))
        assert meddling.partition_folders(engine) == before
        roots = meddling.roots(engine)
        paths = [*roots, *(path for root in roots for path in root.rglob("*"))]
        tables = [pa.ipc.open_file(path).read_all() for path in paths if path.suffix == ".arrow"]
        stored = [
            row for t in tables if "point" in t.schema.names for row in t["point"].to_pylist()
        ]
        assert sorted(stored) == sorted(POINTS.tolist())
        assert sum(len(t) for t in tables if {"ids", "lower", "upper"} < {*t.schema.names}) == 2000
        assert not any(path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for path in paths)
    assert not any(root.exists() for root in roots)


@pytest.mark.parametrize("damage", ["gone", "points cut short", "state cut short"])
def test_only_a_damaged_shard_is_rebuilt(spark, spark_kind, damage):
    def meddle(operation, description):
        if description == "round 3":
            (folder,) = before[1]
            if damage == "gone":
                shutil.rmtree(folder)
            else:
                (path,) = folder.glob(f"*.{damage.split()[0]}.arrow")
                path.write_bytes(path.read_bytes()[:999])

    with fits.engine_for(spark, POINTS) as engine:
        before = meddling.partition_folders(engine)
        assert_undisturbed(fit(meddling.Meddled(engine, meddle), SETTINGS))
        after = meddling.partition_folders(engine)
    if spark_kind != "connect":
        assert after[0] == before[0]
    assert (after[1] == before[1]) == (damage == "state cut short")


def test_a_worker_that_dies_halfway_leaves_nothing_that_is_trusted(spark, tmp_path):
    def meddle(operation, description):
        return description == "round 3" and meddling.DiesHalfway(operation, tmp_path / "died")

    with fits.engine_for(spark, POINTS) as engine:
        result = fit(meddling.Meddled(engine, meddle), SETTINGS)
    assert (tmp_path / "died").exists()
    assert result.history[2].scanned >= 900
    assert_undisturbed(result)


def test_tasks_that_run_twice_at_once_or_late_count_nothing_twice(spark):
    earlier = []

    def meddle(operation, description):
        if description == "round 2":
            with ThreadPoolExecutor(2) as threads:
                list(threads.map(engine.run, [operation] * 2))
        if description == "round 5":
            engine.run(earlier[1])
        earlier.append(operation)

    with fits.engine_for(spark, POINTS) as engine:
        assert_undisturbed(fit(meddling.Meddled(engine, meddle), SETTINGS))


def test_input_that_is_not_repeatable_is_never_mixed(spark):
    fresh = F.expr("array(cast(reflect('java.lang.Math', 'random') as double), id)")
    df = spark.range(0, 500, 1, 2).select(fresh.alias("features"))

    def meddle(operation, description):
        if description == "round 2":
            shutil.rmtree(*meddling.partition_folders(engine)[0])

    settings = Settings.of({"init": [[0, 0], [1, 9]], "max_iter": 3})
    with SparkEngine(df, "features") as engine:
        assert fit(engine, settings).sizes.sum() == 500
        with pytest.raises(ClusterError, match=r"not repeatable.*Write the input to storage"):
            fit(meddling.Meddled(engine, meddle), settings)
    assert not meddling.roots(engine)


@pytest.mark.parametrize("ccl", ["dynamic", "static"])
def test_a_disk_that_fills_up_midway_gives_the_same_clusters_with_one_warning(spark, ccl):
    points = fits.DYNAMIC_POINTS
    values = {"k": fits.DYNAMIC_K, "init": "random", "max_iter": 3, "ccl": ccl, "ccl_size": 2}

    def meddle(operation, description):
        return description == "round 1" and meddling.FindsDiskFull(operation)

    with pytest.warns(ClusteringWarning) as caught, fits.engine_for(spark, points) as engine:
        result = fit(meddling.Meddled(engine, meddle), Settings.of(values))
        assert not meddling.roots(engine)
    (warning,) = [each for each in caught if each.category is ClusteringWarning]
    assert "local disk cannot be written" in str(warning.message)
    assert result.method == ccl
    # Streamed points keep no lists, so none goes stale.
    expected = spark_ccl.cluster(points, **values | {"ccl": ccl.replace("dynamic", "exact")})
    np.testing.assert_allclose(result.centers, expected.centers)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["ulimit -f 8", "export SPARK_LOCAL_DIRS=/proc"])
def test_a_disk_that_is_full_or_read_only_from_the_start(spark, context, tmp_path, command):
    values = {"k": 4, "min_gain": 0, "refine": command.startswith("ulimit")}
    expected = spark_ccl.cluster(POINTS, **values)
    with (
        meddling.workers_started_after(spark, command, tmp_path),
        pytest.warns(ClusteringWarning) as caught,
    ):
        result = fits.run(spark, POINTS, **values)
    assert [each.category for each in caught].count(ClusteringWarning) == 1
    np.testing.assert_allclose(result.centers, expected.centers, atol=1e-11)
    assert (result.iterations, result.converged) == (expected.iterations, True)


def test_a_platform_that_refuses_caching_gets_the_same_clusters(spark, monkeypatch):
    """Spark is real but for the one call that serverless compute answers with this error."""

    def refuse(*args):
        raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported")

    df = fits.frame(spark, POINTS)
    monkeypatch.setattr(type(df), "persist", refuse)
    monkeypatch.setattr("pyspark.RDD.persist", refuse)
    with pytest.warns(ClusteringWarning, match="caching"), SparkEngine(df, "features") as engine:
        assert_undisturbed(fit(engine, SETTINGS))


def test_large_sums_are_reduced_in_the_cluster(spark):
    with fits.engine_for(spark, POINTS) as engine:
        engine.limit = MessageLimit(1500, "raise the limit")
        assert_undisturbed(fit(engine, SETTINGS))
        with pytest.raises(InputError, match="Lower k, or raise the limit"):
            fit(engine, Settings.of({"k": 100}))


def test_a_reduce_that_mixes_two_attempts_is_noticed():
    reports = [TaskReport(index, reply=Masses(np.arange(6.0))) for index in range(3)]
    sent = [message for report in reports for message in messages.cut_up(report, 2)]

    def received(sent):
        return messages.put_together(body for _, body in messages.add_blocks(sent))

    assert received(sent)[0].reply.values.tolist() == [0, 3, 6, 9, 12, 15]
    assert received(sent[1:]) is None
    assert received([message for message in sent if message[0] != 2]) is None


def test_a_partition_whose_rows_change_precision_and_layout_keeps_them_all(spark):
    random, d = np.random.default_rng(0), 3000
    points = np.zeros((1500, d))
    points[:800] = random.integers(0, 9, (800, d))
    points[400:800] += 0.1
    points[800:, :5] = random.random((700, 5))
    rows = [Vectors.dense(row) for row in points[:800]]
    rows += [Vectors.sparse(d, range(5), row[:5]) for row in points[800:]]
    df = spark.createDataFrame([(row,) for row in rows], ["features"]).coalesce(1)
    with (
        meddling.setting(spark, BATCH_ROWS, "400"),
        SparkEngine(df, "features") as engine,
        engine._ingested.tokens[0].partition.locked(0, 1) as shards,
    ):
        (held,) = [shard.points for shard in shards]
    np.testing.assert_array_equal(held.dense_rows(range(1500)), points)
    assert held.sparse


@pytest.mark.parametrize(("kind", "step"), [("tinyint", 1), ("smallint", 1), ("double", 0.5)])
def test_values_that_fit_in_fewer_bytes_are_stored_so(spark, kind, step):
    value = (F.col("id") * step).cast(kind)
    df = spark.range(0, 100, 1, 1).select(F.array(value, -value).alias("features"))
    with SparkEngine(df, "features") as engine:
        (path,) = engine._ingested.tokens[0].partition.folder.glob("*.points.arrow")
        stored = pa.ipc.open_file(path).get_batch(0)["point"].values.to_numpy()
    assert stored.dtype == (np.int8 if step == 1 else np.float16)
    np.testing.assert_array_equal(stored, np.outer(np.arange(100) * step, [1, -1]).reshape(-1))


def test_one_large_partition_is_served_by_every_core_of_its_executor(
    spark, spark_kind, monkeypatch
):
    monkeypatch.setattr("spark_ccl.engines.spark.ingested._LEAST_VALUES", 1 << 17)
    points = np.tile(POINTS, (1, 40))
    with fits.engine_for(spark, points, partitions=1) as engine:
        result = fit(engine, Settings.of({"init": points[:30], "max_iter": 5, "min_gain": 0}))
        assert spark_kind == "local-cluster" or engine._ingested.tasks == 2
    np.testing.assert_allclose(result.centers, np.tile(EXPECTED, (1, 40)), atol=1e-11)


def test_partitions_of_several_shards_give_the_same_clusters(spark, monkeypatch):
    monkeypatch.setattr(Cluster, "shard_bytes", lambda self: 1)
    points = np.tile(POINTS, (1, 1100))
    df = fits.frame(spark, POINTS).select(F.flatten(F.array_repeat("features", 1100)).alias("x"))
    with meddling.setting(spark, BATCH_ROWS, "250"), SparkEngine(df, "x") as engine:
        assert all(len(token.partition.shards) == 4 for token in engine._ingested.tokens)
        result = fit(engine, Settings.of({"init": points[:30], "max_iter": 5, "min_gain": 0}))
    np.testing.assert_allclose(result.centers, np.tile(EXPECTED, (1, 1100)), atol=1e-11)


@pytest.mark.parametrize("expression", ["uuid() != ''", "rand() < 0.5"])
def test_an_unseeded_expression_is_read_once(spark, expression):
    df = fits.frame(spark, POINTS).selectExpr("features", f"{expression} as keep").where("keep")
    with SparkEngine(df, "features") as engine:
        before = meddling.partition_folders(engine)
        assert fit(engine, SETTINGS).sizes.sum() == engine.info.rows > 900
        assert meddling.partition_folders(engine) == before
    assert not [view for view in spark.sql("SHOW VIEWS").collect() if "spark_ccl" in view[1]]


def test_encoded_rows_are_decoded_in_the_task_that_stores_them(spark):
    def decode(batches):
        for batch in batches:
            yield pa.RecordBatch.from_pydict({"x": POINTS[batch["id"].to_numpy()].tolist()})

    encoded = spark.range(0, 2000, 1, 2), decode
    with SparkEngine(fits.frame(spark, POINTS[:1]), "features", encoded=encoded) as engine:
        assert_undisturbed(fit(engine, SETTINGS))


def test_the_users_cache_of_the_very_same_rows_stays(spark):
    df = fits.frame(spark, POINTS).select("features").cache()
    with SparkEngine(df, "features"):
        pass
    assert df.storageLevel.useMemory
    df.unpersist()


def test_a_subclass_of_the_session_is_of_the_same_kind(spark, spark_kind):
    df = fits.frame(spark, POINTS)
    kind, spark.__class__ = type(spark), type("Managed", (type(spark),), {"__module__": "vendor"})
    try:
        assert is_connect(df.sparkSession) == (spark_kind == "connect")
        with SparkEngine(df, "features") as engine:
            assert engine.info.rows == 2000
    finally:
        spark.__class__ = kind


def test_no_rows_are_written_where_spark_encrypts_its_own_files(spark):
    with meddling.core_setting(spark, "spark.io.encryption.enabled", "true"):
        engine = fits.engine_for(spark, POINTS)
    with pytest.warns(ClusteringWarning, match="spark.io.encryption.enabled"), engine:
        assert_undisturbed(fit(engine, SETTINGS))
        assert not engine._executors


def test_workers_with_a_default_socket_timeout_serve_a_fit(spark):
    def meddle(operation, description):
        return meddling.SetsSocketTimeout(
            operation, 30 if description.startswith("round") else None
        )

    with fits.engine_for(spark, POINTS) as engine:
        assert_undisturbed(fit(meddling.Meddled(engine, meddle), SETTINGS))


def test_operations_and_replies_travel_in_pieces(spark, monkeypatch):
    for module in ("jobs", "ingested"):
        monkeypatch.setattr(f"spark_ccl.engines.spark.{module}.PIECE_BYTES", 50_000)
    with fits.engine_for(spark, POINTS) as engine:
        for seed in range(2):
            values = np.random.default_rng(seed).random(20_000)
            np.testing.assert_allclose(engine.run(meddling.Scales(values)).values, 2000 * values)
        assert len([path for root in meddling.roots(engine) for path in root.glob("op*")]) <= 1


def test_a_large_shared_value_reaches_tasks_outside_the_closure(spark, monkeypatch):
    monkeypatch.setattr("spark_ccl.engines.spark.broadcast.PIECE_BYTES", 1000)
    shared = broadcast_for_session(spark, POINTS)
    assert len(cloudpickle.dumps(shared)) < 1000

    def total(batches):
        for _ in batches:
            yield pa.RecordBatch.from_pydict({"total": [shared.value.sum()]})

    assert spark.range(1).mapInArrow(total, "total double").first()[0] == POINTS.sum()


class Belongings:
    """What a session holds that a fit must not add to or take from."""

    def __init__(self, spark, context, monkeypatch):
        self._spark, self._context = spark, context
        self.broadcasts, self.engines = [], []
        broadcast, enter = context.broadcast, SparkEngine.__enter__

        def watched_broadcast(value):
            self.broadcasts.append(broadcast(value))
            return self.broadcasts[-1]

        monkeypatch.setattr(context, "broadcast", watched_broadcast)
        monkeypatch.setattr(SparkEngine, "__enter__", lambda e: self.engines.append(e) or enter(e))
        self._before = self._held()

    def _held(self):
        cached = sorted(self._context._jsc.getPersistentRDDs().keys())
        settings = sorted(map(tuple, self._spark.sql("SET").collect()))
        return cached, settings, self._context.getLocalProperty("spark.job.description")

    def assert_untouched(self):
        assert self._held() == self._before
        assert not meddling.fit_folders([self._context._temp_dir])
        assert not any(each._jbroadcast.isValid() for each in self.broadcasts)
        assert all(engine._executors and not meddling.roots(engine) for engine in self.engines)


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, InputError])
def test_nothing_is_left_behind_however_a_fit_ends(spark, context, monkeypatch, ending):
    points = np.tile(POINTS[:200], (1, 400))
    if ending is InputError:
        points[-1, 0] = np.nan
    df = fits.frame(spark, points).cache()
    df.count()
    context.setJobDescription("the user's own")
    belongings = Belongings(spark, context, monkeypatch)

    def progress(step):
        if ending:
            raise ending

    try:
        with SparkEngine(df, "features") as engine:
            fit(engine, Settings.of({"init": points[:100], "max_iter": 1}), progress)
        assert ending is None
    except (KeyboardInterrupt, InputError) as error:
        assert type(error) is ending
    assert belongings.broadcasts or ending is InputError
    belongings.assert_untouched()
    df.unpersist()
    context.setJobDescription(None)


@pytest.mark.slow
def test_twenty_fits_four_at_once(spark, context, monkeypatch):
    df = fits.frame(spark, POINTS)
    belongings = Belongings(spark, context, monkeypatch)

    def centers(k):
        model = spark_ccl.KMeans(initialCenters=POINTS[:k], maxIter=2).fit(df)
        np.testing.assert_allclose(model.clusterCenters(), oracle.lloyd(POINTS, POINTS[:k], 2))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(centers, range(2, 22)))
    assert len(belongings.engines) == 20
    belongings.assert_untouched()


@pytest.mark.slow
def test_a_fit_that_is_cancelled_during_ingest_leaves_nothing(spark, context, monkeypatch):
    endless = spark.range(0, 10**12, 1, 2).select(F.array("id", "id").alias("features"))
    folders = spark.range(0, 8, 1, 8).select(F.udf(meddling.local_folders)().alias("folders"))
    places = {place for row in folders.collect() for place in row[0].split(",")}
    belongings, over = Belongings(spark, context, monkeypatch), threading.Event()

    def cancel_once_files_exist():
        while not meddling.fit_folders(places) and not over.wait(0.2):
            pass
        context.cancelAllJobs()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(cancel_once_files_exist)
        try:
            with pytest.raises(Exception, match="cancelled"):
                spark_ccl.KMeans().fit(endless)
        finally:
            over.set()
    belongings.engines.clear()
    belongings.assert_untouched()
    assert not meddling.fit_folders(places)


@pytest.mark.parametrize(
    ("features", "weights", "words"),
    [
        ("feature", None, "no column 'feature' for the features. Name one of: x, text, twice"),
        ("twice", None, "2 columns called 'twice'"),
        ("x", "text", "'text' is of type string, but weights must be numbers"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(spark, features, weights, words):
    df = spark.range(1).selectExpr("array(id) x", "'a' text", "array(id) twice", "array(id) twice")
    with pytest.raises(InputError, match=words):
        SparkEngine(df, features, weights)
