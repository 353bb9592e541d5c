"""Sparse rows in far more columns than they use give the results of those columns alone."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import spark_ccl
from spark_ccl.engines.local import LocalEngine
from spark_ccl.errors import InputError
from spark_ccl.fitting.fit import fit
from spark_ccl.settings import Settings
from spark_ccl.shard.data.validation import from_array
from spark_ccl.sklearn import KMeans
from tests import fits
from tests.cli.running import Job

RANDOM, WIDTH = np.random.default_rng(0), 1 << 16
COLUMNS = np.sort(RANDOM.choice(WIDTH, 60, replace=False))
ROWS = RANDOM.random((300, 60)) * (RANDOM.random((300, 60)) < 0.3)
ROWS[:200, 1::4] = 0  # Only the last hundred rows use these columns.

pytestmark = pytest.mark.filterwarnings("ignore:About .* of the new rows")


def wide(rows):
    held = sparse.csr_matrix(rows)
    return sparse.csr_matrix((held.data, COLUMNS[held.indices], held.indptr), (len(rows), WIDTH))


def units(rows, distance):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) if distance == "cosine" else rows


def squares(rows, centers):
    return ((rows[:, None] - centers) ** 2).sum(axis=2)


def assert_wide(centers, expected):
    np.testing.assert_allclose(centers, wide(expected).toarray(), atol=1e-12)


@pytest.mark.parametrize("on_spark", [False, True])
def test_a_fit_keeps_a_given_center_in_columns_that_no_row_uses(on_spark, request):
    start = np.vstack([ROWS[:5], ROWS[-1] * 50])
    expected = spark_ccl.cluster(ROWS[:200], init=start, max_iter=3)
    spark = request.getfixturevalue("spark") if on_spark else None
    result = fits.run(spark, wide(ROWS[:200]), init=wide(start).toarray(), max_iter=3)
    assert_wide(result.centers, expected.centers)
    assert_wide(result.centers[5:], start[5:])
    assert result.cost == pytest.approx(squares(ROWS[:200], expected.centers).min(axis=1).sum())


def test_a_fit_holds_the_whole_centers_only_once():
    rows = wide(ROWS)
    spark_ccl.cluster(rows, 20)  # What the first fit loads is not counted.
    tracemalloc.start()
    try:
        result = spark_ccl.cluster(rows, 20)
        assert tracemalloc.get_traced_memory()[1] < 1.5 * result.centers.nbytes
    finally:
        tracemalloc.stop()


def test_rows_outside_a_sample_may_use_other_columns():
    own = sparse.csr_matrix((np.ones(300), np.arange(300), np.arange(301)), (300, WIDTH))
    rows = wide(ROWS) + own
    result = spark_ccl.cluster(rows, 6, sample=80)
    used = np.unique(rows.indices)
    table = squares(rows[:, used].toarray(), result.centers[:, used])
    assert result.labels.tolist() == table.argmin(axis=1).tolist()
    assert result.cost == pytest.approx(table.min(axis=1).sum())


def test_a_checkpoint_holds_whole_centers_and_resumes(tmp_path):
    values = {"k": 6, "ccl": "static", "ccl_size": 3, "init": "random", "min_gain": 0}
    first = spark_ccl.cluster(wide(ROWS), max_iter=2, checkpoint=tmp_path, **values)
    with np.load(tmp_path / "checkpoint.npz") as saved:
        np.testing.assert_array_equal(saved["centers"], first.centers)
    steps, settings = [], Settings.of({"checkpoint": tmp_path, **values})
    resumed = fit(LocalEngine(from_array(wide(ROWS)), shards=3), settings, steps.append)
    assert next(step.round.number for step in steps if step.round) == 3
    whole = spark_ccl.cluster(wide(ROWS), **values)
    np.testing.assert_allclose(resumed.centers, whole.centers, atol=1e-12)


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_labels_and_updates_are_true_for_rows_in_new_columns(distance):
    narrow = spark_ccl.cluster(ROWS[:200], init=ROWS[:6], distance=distance)
    model = spark_ccl.cluster(wide(ROWS[:200]), init=wide(ROWS[:6]).toarray(), distance=distance)
    rows = np.vstack([ROWS[200:], narrow.centers + 1e-6 * ROWS[-1]])
    table = squares(units(rows, distance), narrow.centers)
    expected = np.sort(table)[:, :2] / 2 if distance == "cosine" else np.sort(table)[:, :2] ** 0.5
    for given in (wide(rows), wide(rows[-8:]).toarray()):
        labels, distances = spark_ccl.nearest(given, model, 2)
        assert labels.tolist() == table.argsort()[-len(labels) :, :2].tolist()
        np.testing.assert_allclose(distances, expected[-len(labels) :], rtol=1e-6)
    updated = spark_ccl.update(model, wide(ROWS[200:]))
    assert_wide(updated.centers, spark_ccl.update(narrow, ROWS[200:]).centers)


def test_the_command_updates_wide_rows_and_reuses_a_center(tmp_path, capsys):
    model = spark_ccl.cluster(wide(ROWS), init=wide(np.vstack([ROWS[:5], ROWS[5] * 50])).toarray())
    model.save(tmp_path / "model")
    sparse.save_npz(tmp_path / "new.npz", wide(ROWS[200:]))
    out = Job("local", tmp_path, capsys).update(tmp_path / "model", tmp_path / "new.npz", "--reuse")
    updated = spark_ccl.load(out.folder / "model")
    expected = spark_ccl.update(model, wide(ROWS[200:]), reuse=True)
    np.testing.assert_allclose(updated.centers, expected.centers, atol=1e-12)
    assert model.sizes[5] == 0 < updated.sizes[5]


def test_predict_sees_centers_that_were_edited_in_place():
    model, rows = KMeans(6, random_state=0).fit(wide(ROWS[:200])), wide(ROWS[:200])
    for center, column in ((0, COLUMNS[0]), (1, COLUMNS[1])):  # In use, and not.
        assert center in model.predict(rows)
        model.cluster_centers_[center, column] = 100
        assert center not in model.predict(rows)
    model.cluster_centers_[2, COLUMNS[5]] = np.nan
    with pytest.raises(InputError, match="Row 2 of centers holds NaN"):
        model.predict(rows)
