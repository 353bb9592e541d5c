"""Taking new rows into a model: in Python, on Spark and by the command."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from scipy import sparse

import spark_ccl
from spark_ccl.errors import ClusteringWarning, InputError
from spark_ccl.sklearn import KMeans
from tests.cli.running import Job, as_csv, nearest

RANDOM = np.random.default_rng(0)
OLD, NEW = RANDOM.random((400, 3)) + 0.2, RANDOM.random((200, 3)) + 0.3
WEIGHTS = RANDOM.uniform(0.5, 2, 200)
NO_MEMORY = Path(__file__).parent / "saved/version_1/model"

pytestmark = pytest.mark.filterwarnings("ignore:About .* of the new rows")


def units(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def topics(count, rows, seed):
    middles = np.random.default_rng(1).normal(size=(63, 16))[:count]
    return middles.repeat(rows, axis=0) + np.random.default_rng(seed).normal(
        0, 0.1, (count * rows, 16)
    )


def labels_of(points, model):
    return spark_ccl.nearest(points, model)[0][:, 0]


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("decay", [1, 0.25])
@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_the_model_is_that_of_all_rows_with_the_old_ones_held_in_place(distance, decay, layout):
    old = spark_ccl.cluster(OLD, 6, distance=distance, min_gain=0)
    before = old.centers.copy()
    new = spark_ccl.update(old, layout(NEW), 8, weights=WEIGHTS, decay=decay)
    rows, labels = np.vstack([OLD, NEW]), np.concatenate([old.labels, new.labels])
    rows, weights = units(rows) if distance == "cosine" else rows, np.r_[[decay] * 400, WEIGHTS]
    means = np.array([np.average(rows[labels == at], 0, weights[labels == at]) for at in range(8)])
    np.testing.assert_allclose(new.centers, units(means) if distance == "cosine" else means, 1e-3)
    assert new.labels.tolist() == nearest(rows[400:], new.centers)[0].tolist()
    squared = weights * ((rows - new.centers[labels]) ** 2).sum(axis=1)
    assert new.cost == pytest.approx(squared[400:].sum() / (2 if distance == "cosine" else 1))
    memory = new._model.memory
    np.testing.assert_allclose(memory.weights, np.bincount(labels, weights))
    np.testing.assert_allclose(memory.scatters, np.bincount(labels, squared))
    np.testing.assert_array_equal(old.centers, before)


@pytest.mark.parametrize("freeze", [False, True])
def test_new_topics_get_new_numbers_and_old_rows_keep_theirs(freeze):
    monday, tuesday = topics(60, 20, 2), topics(63, 20, 3)
    old = spark_ccl.cluster(monday, 60, refine=True)
    with pytest.warns(ClusteringWarning, match="About [456]% .* k=63"):
        spark_ccl.update(old, tuesday, freeze=freeze)
    new = spark_ccl.update(old, tuesday, 63, freeze=freeze)
    np.testing.assert_array_equal(labels_of(monday, new), old.labels)
    assert sorted(new.labels[-60::20]) == [60, 61, 62]
    assert np.array_equal(new.centers[:60], old.centers) == freeze
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        spark_ccl.update(new, topics(63, 20, 4))


def test_topics_that_are_only_a_little_further_than_the_other_rows_are_found():
    middles = RANDOM.normal(size=(210, 256))
    rows = middles.repeat(10, axis=0) + RANDOM.normal(size=(2100, 256))
    old = spark_ccl.cluster(rows[:2000], init=middles[:200])
    rows = middles.repeat(10, axis=0) + RANDOM.normal(size=(2100, 256))
    labels = spark_ccl.update(old, rows, 210).labels.reshape(210, 10)
    assert sorted(map(tuple, labels)) == [(at,) * 10 for at in range(210)]


def test_many_rows_that_are_a_little_further_out_get_a_note_too():
    old = spark_ccl.cluster(RANDOM.normal(size=(2000, 200)), 2)
    rows = RANDOM.normal(size=(1000, 200))
    rows[:400, 0] += 11
    with pytest.warns(ClusteringWarning, match=r"About (3\d|4[0-3])% of the new rows"):
        spark_ccl.update(old, rows)


def test_the_saved_sample_of_a_model_with_weights_is_updated():
    model = spark_ccl.load(NO_MEMORY.with_name("model_with_memory"))
    assert (model.sizes.tolist(), model.cost) == ([2, 1], 2)
    np.testing.assert_allclose(
        spark_ccl.update(model, [[3, 1], [14, 10]]).centers, [[1, 1], [11, 10]]
    )


def test_a_larger_k_adds_centers_after_the_given_ones():
    old = spark_ccl.cluster(topics(60, 20, 2), 60, refine=True)
    result = spark_ccl.cluster(topics(63, 20, 3), 63, init=old.centers)
    assert result.labels[:1200].tolist() == old.labels.tolist()
    assert sorted(result.labels[-60::20]) == [60, 61, 62]


def test_a_model_without_weights_can_be_frozen_or_given_them():
    model = spark_ccl.load(NO_MEMORY)
    k, d = model.centers.shape
    rows = RANDOM.normal(size=(50, d))
    with pytest.raises(InputError, match=r"only with freeze=True.*decay=0"):
        spark_ccl.update(model, rows)
    frozen = spark_ccl.update(model, rows, k + 1, freeze=True)
    np.testing.assert_array_equal(frozen.centers[:k], model.centers)
    taught = spark_ccl.update(model, rows, decay=0, freeze=True)
    np.testing.assert_array_equal(taught.centers, model.centers)
    assert spark_ccl.update(taught, rows)._model.memory.weights.sum() == 100


def test_a_balanced_model_keeps_its_prices_and_says_so():
    old = spark_ccl.cluster(OLD**3, 6, balance=1.05)
    with pytest.warns(ClusteringWarning, match="does not enforce the limit"):
        new = spark_ccl.update(old, NEW + 50, 7, freeze=True)
    np.testing.assert_array_equal(labels_of(OLD**3, new), old.labels)
    assert new.sizes.tolist() == [0] * 6 + [200]


def test_no_rows_change_nothing():
    old = spark_ccl.cluster(OLD, 6)
    new = spark_ccl.update(old, NEW[:0], decay=0.5)
    np.testing.assert_array_equal(new._model.memory.weights, old.sizes)
    assert (new.rows, len(new.labels)) == (0, 0)


@pytest.mark.parametrize(
    ("rows", "values", "message"),
    [
        (NEW, {"k": 5}, "has 6 clusters .* at least 6"),
        (NEW, {"decay": 1.5}, "decay must be"),
        (NEW, {"decay": float("nan")}, "decay must be"),
        (NEW, {"freeze": "yes"}, "freeze must be"),
        (NEW, {"reuse": 1}, "reuse must be"),
        (NEW, {"reuse": True, "freeze": True}, "reuse, .* or freeze, not both"),
        (NEW[:, :2], {}, "2 features but the model has 3"),
    ],
)
def test_what_is_wrong_is_named(rows, values, message):
    with pytest.raises(InputError, match=message):
        spark_ccl.update(spark_ccl.cluster(OLD, 6), rows, **values)


def test_python_the_command_and_spark_give_one_model(spark, tmp_path, capsys):
    local, on_spark = Job("local", tmp_path, capsys), Job("spark", tmp_path, capsys)
    scale, names = [1, 100, 1e4], list("xyz")
    first = local.cluster(local.file("old.csv", as_csv(names, OLD * scale)), "--standardize", k=6)
    rows = np.column_stack([WEIGHTS, (NEW * scale)[:, ::-1]])
    expected = spark_ccl.update(
        spark_ccl.load(first.folder), NEW * scale, 8, weights=WEIGHTS, decay=0.5
    )
    path = local.file("new.csv", as_csv(list("wzyx"), rows))
    for job in (local, on_spark):
        out = job.update(first.folder, path, "--k", 8, "--weight-col", "w", "--decay", 0.5)
        np.testing.assert_allclose(out.centers, expected.centers)
        assert out.column("prediction") == expected.labels.tolist()
        assert out.summary["changes"]["new_clusters"] == [6, 7]
        memory = spark_ccl.load(out.folder / "model")._model.memory
        np.testing.assert_allclose(memory.scatters, expected._model.memory.scatters)

    model = spark_ccl.KMeansModel.load(str(first.folder / "model")).setWeightCol("w")
    df = spark.createDataFrame(rows.tolist(), list("wzyx")).repartition(3)
    updated = model.update(df, 8, decay=0.5)
    np.testing.assert_allclose(updated.clusterCenters(), expected.centers)
    assert (model.getK(), updated.getK()) == (6, 8)
    assert updated.summary.clusterSizes == expected.sizes.tolist()
    updated.save(str(tmp_path / "by spark"))
    loaded = spark_ccl.load(tmp_path / "by spark")
    np.testing.assert_allclose(loaded.weights, expected._model.memory.weights)
    np.testing.assert_array_equal(
        model.update(df.limit(0)).clusterCenters(), model.clusterCenters()
    )


@pytest.mark.parametrize("missing", ["mean", "drop"])
def test_spark_prepares_vectors_as_the_command_does(spark, missing, tmp_path, capsys):
    job, rows = Job("local", tmp_path, capsys), NEW.copy()
    rows[3, 1] = np.nan
    path = job.file("old.parquet", {"v": OLD.tolist()})
    first = job.cluster(path, "--standardize", "--missing", missing)
    expected = job.update(first.folder, job.file("new.parquet", {"v": rows.tolist()}))
    df = spark.createDataFrame([(Vectors.dense(row),) for row in rows], ["v"])
    updated = spark_ccl.KMeansModel.load(str(first.folder / "model")).update(df)
    np.testing.assert_allclose(updated.clusterCenters(), expected.centers)


@pytest.mark.parametrize("start", ["centers.csv", "model"])
def test_init_takes_the_models_settings_unless_a_flag_differs(start, tmp_path, capsys):
    job = Job("local", tmp_path, capsys)
    path = job.file(
        "in.csv", as_csv(list("xyzq"), np.column_stack([OLD * [1, 100, 1e4], OLD[::-1, 0]]))
    )
    words = ["--distance", "cosine", "--standardize", "--exclude", "q", "--min-gain", 0]
    first = job.cluster(path, *words, k=9)
    again = job.run("cluster", "--input", path, "--init", first.folder / start)
    assert again.column("prediction") == first.column("prediction")
    assert "Using --distance cosine --standardize, as the model" in again.said
    other = job.cluster(path, "--init", first.folder / start, "--no-standardize", k=9)
    assert not other.summary["settings"]["standardize"]
    assert "was fitted with --standardize, unlike this run" in other.said


def test_new_rows_with_too_few_distinct_points_each_become_a_center():
    old, new = spark_ccl.cluster(OLD, 4), np.repeat(NEW[:3] + 5, 20, axis=0)
    with pytest.warns(ClusteringWarning, match="too few distinct"):
        updated = spark_ccl.update(old, new, k=10)
    np.testing.assert_allclose(updated.centers[:4], old.centers)
    np.testing.assert_allclose(np.unique(updated.centers[4:], axis=0), np.unique(new, axis=0))


def test_every_new_topic_gets_a_center_where_the_candidates_would_not_fit_the_driver(monkeypatch):
    monkeypatch.setattr("spark_ccl.fitting.seeding.appending._MOST_VALUES", 0)
    old, new = spark_ccl.cluster(topics(5, 30, 0), 5), topics(7, 30, 1)
    new[-60:] *= 20
    labels = spark_ccl.update(old, new, k=7).labels.reshape(7, 30)
    assert (labels == labels[:, :1]).all()
    assert labels[:5, 0].tolist() == old.labels[::30].tolist() and set(labels[5:, 0]) == {5, 6}


def five_groups(seed, moved):
    middles = 10.0 * np.eye(5, 8) + 1
    middles[4] = middles[4] if not moved else [9, 0, 0, 0, 0, 12, 0, 0]
    return middles.repeat(40, axis=0) + np.random.default_rng(seed).normal(size=(200, 8))


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_the_center_of_a_group_that_moved_away_is_reused_or_named(distance):
    plain = reusing = first = spark_ccl.cluster(five_groups(0, False), 5, distance=distance)
    numbers = first.labels[::40]
    with pytest.warns(ClusteringWarning, match=rf"faded: {numbers[4]}\. .* reuse=True"):
        for seed in range(1, 11):
            plain = spark_ccl.update(plain, five_groups(seed, True), decay=0.5)
    assert plain.sizes[numbers[4]] == 0
    for seed in range(1, 11):
        reusing = spark_ccl.update(reusing, five_groups(seed, True), decay=0.5, reuse=True)
    assert reusing.labels.tolist() == numbers.repeat(40).tolist()
    assert reusing.cost < 1.1 * spark_ccl.cluster(five_groups(10, True), 5, distance=distance).cost


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_a_reused_center_leaves_its_old_rows_to_its_neighbour(distance):
    rows = topics(3, 30, 0)
    old = spark_ccl.cluster(rows, init=rows[[0, 1, 30, 60]], distance=distance)
    new = spark_ccl.update(old, topics(4, 30, 1)[90:], reuse=True)
    every = np.vstack([rows, topics(4, 30, 1)[90:]])
    every = (units(every) if distance == "cosine" else every).reshape(4, 30, 16)
    means, numbers = every.mean(axis=1), labels_of(every[:, 0], new)
    means = units(means) if distance == "cosine" else means
    assert numbers[1:3].tolist() == [2, 3]
    np.testing.assert_allclose(new.centers[numbers], means)
    memory = new._model.memory
    assert memory.sizes.tolist() == memory.weights.tolist() == [30] * 4
    np.testing.assert_allclose(
        memory.scatters[numbers], ((every - means[:, None]) ** 2).sum((1, 2))
    )


def test_a_center_that_is_only_missed_by_one_batch_stays():
    old = spark_ccl.cluster(topics(20, 20, 0), init=topics(20, 1, 0))
    new = spark_ccl.update(old, topics(10, 20, 1), reuse=True)
    np.testing.assert_allclose(new.centers[10:], old.centers[10:])


def test_spark_reuses_the_same_center(spark, tmp_path):
    old, rows = spark_ccl.cluster(five_groups(0, False), 5), five_groups(1, True)
    old.save(tmp_path / "model")
    df = spark.createDataFrame([(Vectors.dense(row),) for row in rows], ["features"])
    new = spark_ccl.KMeansModel.load(str(tmp_path / "model")).update(df, decay=0.1, reuse=True)
    expected = spark_ccl.update(old, rows, decay=0.1, reuse=True)
    np.testing.assert_allclose(new.clusterCenters(), expected.centers)
    assert new.summary.clusterSizes == [40] * 5


def test_partial_fit_finds_groups_that_come_one_after_another():
    rows, model = topics(20, 50, 0), KMeans(20, random_state=0)
    for start in range(0, 1000, 64):
        model.partial_fit(rows[start : start + 64])
    labels = model.predict(rows).reshape(20, 50)
    assert sorted(map(tuple, labels)) == [(at,) * 50 for at in range(20)]


def test_a_few_far_rows_in_a_small_batch_get_no_warning():
    old, rows = spark_ccl.cluster(topics(5, 60, 0), 5), topics(5, 60, 1)
    rows[:8] += 5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        spark_ccl.update(old, rows)


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_a_rounds_cost_is_the_new_rows_and_what_the_old_ones_lose(distance):
    rows = RANDOM.normal(size=(1100, 30))
    old = spark_ccl.cluster(rows[:1000], 4, distance=distance)
    new = spark_ccl.update(old, rows[1000:])
    distances = spark_ccl.nearest(rows[1000:], old)[1]
    first = distances.sum() if distance == "cosine" else (distances**2).sum()
    assert new.history[0].cost == pytest.approx(first)
    assert new.cost < new.history[-1].cost < first
