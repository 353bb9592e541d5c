"""pandas, Polars and Arrow tables and columns as points, and results that are saved."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_ccl
from spark_ccl.errors import ClusteringWarning, InputError
from spark_ccl.inputs.python.frames import read_for_fit
from tests import oracle
from tests.cli.running import Job, as_csv

POINTS = oracle.blobs(300, 4, 5).astype(np.float32)
NAMES = list("abcd")
IDS = {"id": np.arange(300), "text": [f"row {at}" for at in range(300)]}
FIXED = pa.FixedSizeListArray.from_arrays(POINTS.ravel(), 4)


def polars():
    return pytest.importorskip("polars")


FORMS = {
    "pandas numbers": lambda: pd.DataFrame(POINTS, columns=["collect", "name", "c", "d"]),
    "pandas lists": lambda: pd.Series(POINTS.tolist()),
    "pandas arrays": lambda: pd.DataFrame({**IDS, "v": list(POINTS), "junk": [1, "a", {}] * 100}),
    "pandas batches of one": lambda: pd.Series(list(POINTS[:, None])),
    "pandas in Arrow": lambda: pd.Series(pd.arrays.ArrowExtensionArray(FIXED)),
    "pandas text": lambda: pd.DataFrame({**IDS, "v": list(map(str, POINTS.tolist()))}),
    "array of arrays": lambda: pd.Series(list(POINTS)).to_numpy(),
    "arrow numbers": lambda: pa.table(list(POINTS.T), NAMES),
    "arrow chunks": lambda: pa.chunked_array([FIXED[:100], FIXED[100:]]),
    "arrow lists": lambda: pa.chunked_array([POINTS[:100].tolist(), POINTS[100:].tolist()]),
    "arrow batch": lambda: pa.RecordBatch.from_pydict({**IDS, "v": POINTS.tolist()}),
    "arrow tensors": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(POINTS.reshape(-1, 2, 2)),
    "polars numbers": lambda: polars().DataFrame(POINTS, NAMES),
    "polars arrays": lambda: polars().DataFrame({**IDS, "v": POINTS}),
    "polars lists": lambda: polars().Series("v", POINTS.tolist()),
    "polars lazy": lambda: polars().DataFrame({**IDS, "v": POINTS}).lazy(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_arrays_result(form):
    expected, data = spark_ccl.cluster(POINTS, 5), FORMS[form]()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ClusteringWarning)
        result = spark_ccl.cluster(data, 5)
    np.testing.assert_allclose(result.centers, expected.centers)
    for points, model in ((data, result), (data, expected), (POINTS, result)):
        assert spark_ccl.nearest(points, model)[0][:, 0].tolist() == expected.labels.tolist()
    assert spark_ccl.choose_k(data, [4, 5]).costs == spark_ccl.choose_k(POINTS, [4, 5]).costs


@pytest.mark.parametrize("columns", [{**IDS, "v": FIXED}, dict(zip(NAMES, POINTS.T, strict=True))])
def test_a_path_or_a_stream_gives_the_arrays_result(columns, tmp_path):
    weights = np.random.default_rng(0).random(300)
    table, expected = (
        pa.table({**columns, "w": weights}),
        spark_ccl.cluster(POINTS, 5, weights=weights),
    )
    pq.write_table(table, tmp_path / "in.parquet", row_group_size=70)
    for data in (lambda: tmp_path / "in.parquet", lambda: iter(table.to_batches(70))):
        result = spark_ccl.cluster(data(), 5, weights="w")
        np.testing.assert_allclose(result.centers, expected.centers)
        assert result.labels.tolist() == expected.labels.tolist()
        assert spark_ccl.nearest(data(), result)[0][:, 0].tolist() == expected.labels.tolist()
        updated = spark_ccl.update(result, data(), weights="w")
        np.testing.assert_allclose(updated.weights, expected.weights)
    reader = table.drop_columns("w").to_reader(70)
    assert spark_ccl.nearest(reader, expected.centers)[0][:, 0].tolist() == list(expected.labels)


def test_bfloat16_is_read_as_the_numbers_it_stands_for():
    short = POINTS.astype(pytest.importorskip("ml_dtypes").bfloat16)
    expected = spark_ccl.cluster(short.astype(np.float32), 5).centers
    field = pa.field("item", pa.binary(2), metadata={"ARROW:extension:name": "lance.bfloat16"})
    cells = pa.array(short.view(np.uint16).ravel()).view(pa.binary(2))
    in_lance = pa.FixedSizeListArray.from_arrays(cells, type=pa.list_(field, 4))
    for data in (short, list(short), pd.DataFrame({"v": list(short)}), pa.table({"v": in_lance})):
        np.testing.assert_array_equal(spark_ccl.cluster(data, 5).centers, expected)


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(POINTS, columns=NAMES)
    result = spark_ccl.cluster(frame, 5)
    assert result.columns == NAMES
    shuffled = frame[NAMES[::-1]].assign(**IDS)
    assert spark_ccl.nearest(shuffled, result)[0][:, 0].tolist() == result.labels.tolist()
    assert spark_ccl.cluster(shuffled, init=result).labels.tolist() == result.labels.tolist()
    with pytest.raises(InputError, match=r"lacks columns .*: 'c'\. It has: a, b, x, d"):
        spark_ccl.nearest(frame.rename(columns={"c": "x"}), result)


def test_a_frame_that_is_one_matrix_is_not_copied():
    frame = pd.DataFrame(POINTS, copy=False)
    assert np.shares_memory(read_for_fit(frame, None, False, None).points.rows.values, POINTS)


def test_weights_may_name_a_column():
    weights = np.random.default_rng(0).random(300)
    frame = pd.DataFrame(POINTS, columns=NAMES).assign(w=weights)
    expected = spark_ccl.cluster(POINTS, 5, weights=weights).centers
    np.testing.assert_allclose(spark_ccl.cluster(frame, 5, weights="w").centers, expected)


def test_a_frame_of_numbers_keeps_every_column_that_numpy_would():
    frame = pd.DataFrame(
        {
            "flag": POINTS[:, 0] > 0,
            "written": POINTS[:, 1].astype(float).astype(str),
            "nullable": pd.array(POINTS[:, 2].round().astype(int), "Int64"),
            "category": pd.Categorical(POINTS[:, 3].round()),
            "sparse": pd.arrays.SparseArray(np.maximum(POINTS[:, 0], 0), fill_value=0),
        }
    ).set_axis(["x", "x", "X", 3, ("a", 1)], axis=1)
    expected = spark_ccl.cluster(np.asarray(frame).astype(float), 5)
    np.testing.assert_allclose(spark_ccl.cluster(frame, 5).centers, expected.centers)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("customer_id", np.arange(300) * 7, "an id"),
        ("n", np.arange(300), "an id"),
        ("day", pd.date_range("2024-01-01", periods=300), "a date"),
        ("order_date", 20240101 + np.arange(300) % 28, "a date"),
    ],
)
def test_an_id_or_a_date_is_clustered_with_a_warning(name, values, kind):
    frame = pd.DataFrame(POINTS, columns=NAMES).assign(**{name: values})
    with pytest.warns(ClusteringWarning, match=rf"'{name}' \({kind}") as caught:
        assert spark_ccl.cluster(frame, 5).centers.shape == (5, 5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"x": [1.5, 2], "city": ["Oslo", "Rome"]}), "'city' holds text.*'Oslo'"),
        (pd.DataFrame({"x": [1.5, 2], "y": [1, None]}), "'y' is empty or NaN in row 1"),
        (pd.DataFrame({"u": [[1.5, 2]] * 2, "v": [[1.5, 2]] * 2}), "several vector columns: u, v"),
        (pd.DataFrame({"v": [[1.5, 2], None]}), r"column 'v': a whole row \(row 1\)"),
        (pd.DataFrame({"v": [np.ones(2), None]}), r"column 'v': a whole row \(row 1\)"),
        (pd.DataFrame({"v": [np.ones(2), np.ones(3)]}), "column 'v' differ in length"),
        (pd.Series([1.5, 2], name="x"), "'x' holds single values"),
        (pd.DataFrame({"x": []}), "empty"),
        (pd.DataFrame(), "no columns"),
    ],
)
def test_the_column_at_fault_is_named(data, message):
    with pytest.raises(InputError, match=message):
        spark_ccl.cluster(data, 1)


@pytest.mark.parametrize("values", [{"distance": "cosine"}, {"balance": 1.05}])
def test_a_saved_result_labels_alike_here_and_in_the_command(values, tmp_path, capsys):
    frame = pd.DataFrame(POINTS, columns=NAMES)
    result = spark_ccl.cluster(frame, 7, **values)
    result.save(tmp_path / "model")
    loaded = spark_ccl.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.centers, result.centers)
    assert (loaded.sizes.tolist(), loaded.columns) == (result.sizes.tolist(), NAMES)
    assert loaded.cost == pytest.approx(result.cost)
    assert spark_ccl.nearest(frame[NAMES[::-1]], loaded)[0][:, 0].tolist() == list(result.labels)
    job = Job("local", tmp_path, capsys)
    path = job.file("in.csv", as_csv(NAMES[::-1], POINTS[:, ::-1].tolist()))
    assert job.predict(tmp_path / "model", path).column("prediction") == result.labels.tolist()


def test_the_commands_model_brings_its_scaling(tmp_path, capsys):
    job, points = Job("local", tmp_path, capsys), POINTS * [1, 100, 1e4, 0.01]
    out = job.cluster(job.file("in.csv", as_csv(NAMES, points)), "--standardize", k=7)
    loaded = spark_ccl.load(out.folder)
    np.testing.assert_allclose(loaded.centers, out.centers)
    loaded.save(tmp_path / "again")
    for data in (points, pd.DataFrame(points, columns=NAMES), pd.Series(list(points))):
        labels, distances = spark_ccl.nearest(data, spark_ccl.load(tmp_path / "again"))
        assert labels[:, 0].tolist() == out.column("prediction")
        np.testing.assert_allclose(distances[:, 0], out.column("distance"))


def test_saving_replaces_only_a_model_and_only_when_asked(tmp_path):
    first, second = spark_ccl.cluster(POINTS, 2), spark_ccl.cluster(POINTS, 3)
    first.save(tmp_path / "model")
    with pytest.raises(InputError, match="overwrite=True"):
        second.save(tmp_path / "model")
    second.save(tmp_path / "model", overwrite=True)
    with pytest.raises(InputError, match="already exists"):
        first.save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="no local folder"):
        first.save("s3://bucket/model")
    assert len(spark_ccl.load(tmp_path / "model").centers) == 3


def test_a_result_that_an_earlier_release_pickled_still_works(tmp_path):
    result = pickle.loads(
        (Path(__file__).parent / "saved/result_without_memory.pickle").read_bytes()
    )
    assert (result.method, result.columns) == ("", None)
    result.save(tmp_path / "model")
    for model in (result, spark_ccl.load(tmp_path / "model")):
        assert spark_ccl.nearest([[0.0, 1], [9, 9]], model)[0].tolist() == [[0], [1]]


@pytest.mark.parametrize("make", [pa.table, pd.DataFrame, lambda cells: polars().DataFrame(cells)])
def test_a_table_of_centers_has_one_in_each_row(make):
    points, centers = POINTS[:, :3], POINTS[:3, :3].astype(float)
    table = make(dict(zip("abc", centers.T, strict=True)))
    labels = oracle.squared(points, centers).argmin(axis=1).tolist()
    reordered = pd.DataFrame(points[:, ::-1], columns=list("cba"))
    for rows in (points, reordered):
        assert spark_ccl.nearest(rows, table)[0][:, 0].tolist() == labels
        np.testing.assert_array_equal(
            spark_ccl.cluster(rows, init=table, max_iter=0).centers, centers
        )


@pytest.mark.filterwarnings("ignore:Every column")
@pytest.mark.parametrize("kind", [pa.duration, pa.timestamp])
@pytest.mark.parametrize("standardize", [False, True])
def test_times_are_labelled_in_the_unit_of_the_fit(kind, standardize, tmp_path):
    seconds = pa.array([10, 11, 500, 501, 9000, 9001]).cast(kind("s"))
    result = spark_ccl.cluster(
        pa.table({"t": seconds.cast(kind("ns"))}), 3, standardize=standardize
    )
    result.save(tmp_path / "model")
    assert len(set(result.labels)) == 3
    for unit in ("us", "s"):
        table, model = pa.table({"t": seconds.cast(kind(unit))}), spark_ccl.load(tmp_path / "model")
        for missing in (None, "drop"):
            labels = spark_ccl.nearest(table, model, missing=missing)[0]
            assert labels[:, 0].tolist() == result.labels.tolist()


def test_an_unused_column_of_a_type_that_arrow_lacks_does_no_harm():
    pl = polars()
    wide = pl.Series(range(300), dtype=pl.Int128)
    frame = pl.DataFrame({"key": wide, "keys": wide.reshape((300, 1)), "v": POINTS})
    np.testing.assert_array_equal(
        spark_ccl.cluster(frame, 5).centers, spark_ccl.cluster(POINTS, 5).centers
    )
    assert spark_ccl.cluster(frame, 1, columns=["key"]).centers.tolist() == [[149.5]]


def test_a_pandas_index_of_fractions_is_no_feature(tmp_path):
    frame = pd.DataFrame(POINTS, columns=NAMES, index=np.random.default_rng(0).random(300))
    frame.to_parquet(tmp_path / "in.parquet")
    for data in (tmp_path / "in.parquet", pa.Table.from_pandas(frame)):
        assert spark_ccl.cluster(data, 5).columns == NAMES
