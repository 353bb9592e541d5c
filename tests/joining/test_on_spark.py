"""`knn_join` and `deduplicate` on DataFrames."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions as F

from spark_ccl import deduplicate, knn_join
from spark_ccl.errors import InputError
from spark_ccl.joining import masses
from spark_ccl.joining.index import Index
from spark_ccl.joining.spark import regions, side
from tests.engines import meddling
from tests.joining import truth


@pytest.fixture
def frame(spark, tmp_path):
    def of(points, name="in", **columns):
        table = pa.table({"id": np.arange(len(points)), "features": points.tolist(), **columns})
        pq.write_table(table, tmp_path / name)
        return spark.read.parquet(str(tmp_path / name))

    return of


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr(regions, "TASK_VALUES", 64 * 4000)


def as_arrays(matches):
    rows = matches.toPandas().sort_values(["id", "rank"])
    shape = rows["id"].nunique(), -1
    assert (rows["rank"].to_numpy().reshape(shape) == np.arange(rows["rank"].max()) + 1).all()
    return rows["match"].to_numpy().reshape(shape), rows["distance"].to_numpy().reshape(shape)


def test_regions_give_the_matches_of_one_process(frame, small_tasks):
    points = truth.topics(6000)
    rows, distances = as_arrays(knn_join(frame(points).repartition(2), n=5))
    np.testing.assert_array_equal((rows, distances), knn_join(points, n=5))
    assert (
        rows[:300, :, None] == truth.nearest(points[:300], points, 6)[0][:, None]
    ).sum() / 1500 > 0.93


def test_a_huge_cluster_is_shared_among_tasks():
    shares, sampled = np.array([0.97, 0.01, 0.01, 0.01]), np.array([[0, 1]] * 97 + [[2, 3]] * 3)
    plan = regions.Regions.of(Index(np.eye(4), 2, shares, sampled), 10**6, 10**6, 512, 32)
    most = regions.TASK_VALUES // 512
    assert 970_000 / np.array(plan.tasks(plan.of_cluster[0]).shape).min() <= most
    numbers = np.concatenate([plan.tasks(region).ravel() for region in range(4)])
    assert numbers.tolist() == list(range(plan.task_count))


def test_duplicates_by_text_ids_and_a_preference(frame):
    points, score = truth.with_copies(600), np.random.default_rng(0).integers(5, size=600)
    df = frame(points, **{"the.name": [f"{at:03}" for at in range(600)], "score": score})
    result = deduplicate(df, 0.95, prefer="score", id_col="the.name")
    assert result.columns == [*df.columns, "keep", "duplicate_of", "similarity"]
    rows = result.drop("features").toPandas().sort_values("id")
    keep, originals = rows["keep"].to_numpy(), rows["duplicate_of"].fillna("-1").astype(int)
    np.testing.assert_array_equal(keep, truth.greedy(points, 0.95, score))
    truth.assert_no_chains(points, 0.95, keep, originals.to_numpy(), rows["similarity"].to_numpy())


@pytest.mark.slow
def test_one_result_for_any_partitioning(frame, small_tasks):
    points = truth.with_copies(6000)
    df, expected = frame(points), deduplicate(points, 0.9).duplicate_of
    for each in (df, df.orderBy(F.desc("id")).repartition(3)):
        rows = deduplicate(each, 0.9).select("id", "duplicate_of").toPandas().sort_values("id")
        np.testing.assert_array_equal(rows["duplicate_of"].fillna(-1), expected)


@pytest.mark.slow
@pytest.mark.parametrize("copies", ["near", "exact"])
def test_a_mass_of_copies_makes_no_grid_of_tasks(copies, frame, small_tasks, monkeypatch):
    points, plans, of = truth.topics(16_000).round(), [], regions.Regions.of
    points[2000:] = points[0] + (copies == "near") * 1e-3 * points[2000:]
    monkeypatch.setattr(masses, "MASS_ROWS", 2000)
    monkeypatch.setattr(regions.Regions, "of", lambda *given: plans.append(of(*given)) or plans[-1])
    df = frame(points).repartition(3)
    if copies == "near":
        rows = deduplicate(df, 0.99).select("id", "duplicate_of").toPandas().sort_values("id")
        assert rows["duplicate_of"].fillna(-1).tolist() == [-1] * 2000 + [0] * 14_000
    else:
        rows, distances = as_arrays(knn_join(df, n=3))
        assert not distances[2000:].any() and (rows[2002:] == [0, 2000, 2001]).all()
        np.testing.assert_array_equal((rows, distances), knn_join(points, n=3))
    assert [plan.row_slices.max() for plan in plans] == [1]


@pytest.mark.slow
def test_an_exact_join_of_two_tables_in_a_grid_of_tasks(frame, monkeypatch):
    monkeypatch.setattr(regions, "TASK_VALUES", 64 * 200)
    points = np.round(truth.topics(700) * 9)
    matches = knn_join(frame(points[:300]), frame(points[300:], "among"), 4, recall=1)
    np.testing.assert_allclose(as_arrays(matches), truth.nearest(points[:300], points[300:], 4))


@pytest.mark.slow
@pytest.mark.parametrize("first", ["dense", "sparse"])
def test_ml_vectors_of_either_kind(first, spark):
    points = truth.topics(40, d=100)
    points *= points > 1.7
    rows = [
        (at, Vectors.sparse(100, {int(j): row[j] for j in np.flatnonzero(row)}))
        if (at < 30) == (first == "sparse")
        else (at, Vectors.dense(row))
        for at, row in enumerate(points)
    ]
    matches = knn_join(spark.createDataFrame(rows, ["id", "features"]), n=3)
    np.testing.assert_allclose(as_arrays(matches), truth.nearest(points, None, 3))


@pytest.mark.slow
def test_the_vectors_are_read_once_and_no_cache_is_left(spark, spark_kind, frame):
    if spark_kind == "connect":
        pytest.skip("needs a SparkContext")
    context, points = spark.sparkContext, truth.with_copies(5000)
    read, before = context.accumulator(0), context._jsc.getPersistentRDDs().size()

    @F.udf("array<double>")
    def counted(values):
        read.add(1)
        return values

    deduplicate(frame(points).withColumn("features", counted("features")))
    # The first vector is also looked at for its length, and Spark works in batches.
    assert 5000 <= read.value < 2 * 5000 + 100
    assert context._jsc.getPersistentRDDs().size() == before


@pytest.mark.slow
def test_the_driver_takes_less_at_once_than_the_sample_or_the_audit(context, frame, monkeypatch):
    # The sample has 2 MB, the audit's matched rows 4 MB, and the lists of all partitions 1.9 MB.
    points, settings = truth.topics(5000, d=100), context._jsc.sc().conf()
    monkeypatch.setattr(side, "_COLLECTED_BYTES", 700_000)
    settings.set("spark.driver.maxResultSize", "1300k")
    try:
        matches = knn_join(frame(points).repartition(12))
    finally:
        settings.remove("spark.driver.maxResultSize")
    np.testing.assert_array_equal(as_arrays(matches), knn_join(points))


@pytest.mark.slow
def test_a_platform_that_refuses_to_cache(frame, monkeypatch):
    def refuse(*_):
        raise RuntimeError("PERSIST TABLE is not supported on serverless compute")

    points = truth.with_copies(5000)
    df = frame(points).repartition(2)
    monkeypatch.setattr(type(df), "persist", refuse)
    rows = deduplicate(df).select("id", "duplicate_of").toPandas().sort_values("id")
    np.testing.assert_array_equal(rows["duplicate_of"].fillna(-1), deduplicate(points).duplicate_of)


@pytest.mark.slow
def test_few_rows_and_none(spark):
    df = spark.createDataFrame([(1, [1.0, 0.0]), (2, [1.0, 2.0])], "id int, features array<float>")
    matches, empty = knn_join(df, n=5), df.limit(0)
    assert matches.dtypes[:2] == [("id", "int"), ("match", "int")]
    assert sorted(map(tuple, matches.collect())) == [(1, 2, 1, 2.0), (2, 1, 1, 2.0)]
    assert knn_join(df, empty).count() == knn_join(empty, df).count() == 0
    assert deduplicate(empty).count() == 0
    assert [row.keep for row in deduplicate(df).collect()] == [True, True]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((1, [2.0]), "'id' has the id 1 in 2 rows"),
        pytest.param((None, [2.0]), "'id' has a null", marks=pytest.mark.slow),
        pytest.param((2, None), "null in column 'features'", marks=pytest.mark.slow),
        pytest.param((2, [0.0]), "zero vector in column 'features'", marks=pytest.mark.slow),
        pytest.param((2, [1.0, 2.0]), "differ in length", marks=pytest.mark.slow),
    ],
)
def test_bad_rows_stop_the_call(spark, second, message):
    df = spark.createDataFrame([(1, [1.0]), second], "id long, features array<double>")
    with pytest.raises(InputError, match=message):
        deduplicate(df)


@pytest.mark.slow
def test_a_killed_executor_changes_nothing(request, spark_kind, tmp_path):
    if spark_kind != "local-cluster":
        pytest.skip("needs --spark local-cluster")
    request.getfixturevalue("small_tasks")
    points, marker = truth.topics(6000), tmp_path / "killed"
    df = request.getfixturevalue("frame")(points).repartition(4)

    @F.udf("boolean")
    def deadly(id):
        # By now both shuffles are on the executors' disks, and one's share of them is lost.
        if id == 3000:
            meddling.kill_own_executor(marker)
        return True

    matches = knn_join(df, n=5)
    np.testing.assert_array_equal(as_arrays(matches.where(deadly("id"))), knn_join(points, n=5))
    assert marker.exists()
