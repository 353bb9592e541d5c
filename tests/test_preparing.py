"""Prepared columns, dropped rows, the report and the table of centers, from Python."""

import html
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.metrics import silhouette_score

import spark_ccl
from spark_ccl.errors import InputError
from tests import customers, oracle

TABLE = customers.table()
ASKED = {"columns": ["age", "spend"], "categorical": ["region", "member"], "log": "spend"}
POINTS = oracle.blobs(200, 3, 4)


@pytest.fixture(scope="module")
def result():
    return spark_ccl.cluster(TABLE, 4, standardize=True, **ASKED)


@pytest.mark.parametrize("form", ["pandas", "categories", "polars", "arrow", "path"])
def test_every_table_is_prepared_alike_and_the_model_keeps_it(form, tmp_path):
    def given(rows):
        rows.to_csv(tmp_path / "in.csv", index=False)
        if form == "polars":
            return pytest.importorskip("polars").from_pandas(rows)
        forms = {"arrow": pa.Table.from_pandas(rows), "path": tmp_path / "in.csv", "pandas": rows}
        return forms.get(form, rows.astype({"region": "category"}))

    result = spark_ccl.cluster(given(TABLE), 4, standardize=True, min_gain=0, **ASKED)
    customers.assert_fitted(result.centers, result.labels, result.cost)
    result.save(tmp_path / "model")
    model = spark_ccl.load(tmp_path / "model")
    labels, distances = spark_ccl.nearest(given(customers.new_rows()), model)
    customers.assert_labelled(result.centers, labels[:, 0], distances[:, 0])
    again = spark_ccl.update(model, given(TABLE))
    np.testing.assert_allclose(again.centers, result.centers, atol=1e-9)


def test_a_category_has_the_say_of_one_standardized_column_in_any_case():
    alone = spark_ccl.cluster(TABLE, 1, columns=[], categorical=["region", "plan"])
    assert alone.cost == pytest.approx(2 * len(TABLE))
    with_age = spark_ccl.cluster(TABLE, 1, columns="age", categorical="region")
    assert with_age.cost == pytest.approx(len(TABLE) * (1 + TABLE["age"].var(ddof=0)))


def test_a_category_of_numbers_is_the_same_in_any_type():
    result = spark_ccl.cluster(pd.DataFrame({"zone": [1, 2, 10]}), 3, categorical="zone")
    for cells in ([1.0, 2.0, 10.0], ["1", " 2", "10.0"]):
        labels, distances = spark_ccl.nearest(pd.DataFrame({"zone": cells}), result)
        assert labels[:, 0].tolist() == result.labels.tolist() and not distances.any()


def test_an_empty_category_follows_the_rule_for_empty_cells():
    rows = pd.DataFrame({"c": ["a", "a", "a", "b", None, " "]})
    with pytest.raises(InputError, match=r"2 in 'c'.*row 4 of"):
        spark_ccl.cluster(rows, 1, categorical="c")
    for missing, labels in (("drop", [0, 0, 0, 0, -1, -1]), ("mean", [0] * 6)):
        result = spark_ccl.cluster(rows, 1, categorical="c", missing=missing)
        assert result.labels.tolist() == labels
        np.testing.assert_allclose(result.centers, [[0.75, 0.25]])


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, lambda rows: pd.Series(list(rows))])
def test_rows_are_filled_or_dropped_in_their_places(form):
    gappy, weights = POINTS.copy(), np.arange(200) % 3 + 1.0
    gappy[[3, 7], [0, 2]] = np.nan
    kept = ~np.isnan(gappy).any(axis=1)
    result = spark_ccl.cluster(form(gappy), 4, missing="drop", weights=weights)
    expected = spark_ccl.cluster(gappy[kept], 4, weights=weights[kept])
    np.testing.assert_allclose(result.centers, expected.centers)
    assert result.labels[kept].tolist() == expected.labels.tolist()
    assert result.labels[~kept].tolist() == [-1, -1]
    assert spark_ccl.nearest(form(gappy), result)[0][:, 0].tolist() == result.labels.tolist()
    assert spark_ccl.update(result, form(gappy)).labels.tolist() == result.labels.tolist()
    assert spark_ccl.nearest(form(gappy)[:0], result)[0].shape == (0, 1)

    filled = np.where(np.isnan(gappy), np.nanmean(gappy, axis=0), gappy)
    result = spark_ccl.cluster(form(gappy), 4, missing="mean", standardize=True)
    squared = oracle.squared(filled / filled.std(axis=0), result.centers / filled.std(axis=0))
    assert result.cost == pytest.approx(squared.min(axis=1).sum())
    assert spark_ccl.nearest(form(gappy), result)[0][:, 0].tolist() == list(squared.argmin(axis=1))


@pytest.mark.parametrize("form", [np.array, np.float16, sparse.csr_matrix])
def test_nearest_can_pass_over_bad_rows(form):
    rows = form(np.array([[0, 3.0], [0, 0], [np.nan, 1], [2, 0]]))
    labels, distances = spark_ccl.nearest(rows, np.eye(2), 2, "cosine", missing="drop")
    assert labels.tolist() == [[1, 0], [-1, -1], [-1, -1], [0, 1]]
    np.testing.assert_allclose(distances, [[0, 1], [np.nan] * 2, [np.nan] * 2, [0, 1]])
    with pytest.raises(InputError, match='missing="drop"'):
        spark_ccl.nearest(rows, np.eye(2))


def test_a_batch_of_nothing_but_bad_rows_is_passed_over_too():
    rows = pa.table({"v": pa.array([None, None], pa.list_(pa.float32()))})
    assert spark_ccl.nearest(rows, np.eye(2), missing="drop")[0].tolist() == [[-1], [-1]]


def test_a_scaled_model_of_an_array_scales_a_file_too(tmp_path):
    points = POINTS * [1, 1000, 0.01]
    result = spark_ccl.cluster(points, 6, standardize=True)
    pd.DataFrame(points, columns=list("xyz")).to_parquet(tmp_path / "in.parquet")
    assert result.columns is None
    assert spark_ccl.nearest(tmp_path / "in.parquet", result)[0][:, 0].tolist() == list(
        result.labels
    )


def test_starting_centers_are_in_the_units_of_the_input(result):
    for init in (result.centers, result.centers_frame(), result):
        again = spark_ccl.cluster(TABLE, init=init, max_iter=0, standardize=True, **ASKED)
        np.testing.assert_allclose(again.centers, result.centers, atol=1e-12)
        assert again.cost == pytest.approx(result.cost)
    inherited = spark_ccl.cluster(TABLE, init=result, max_iter=0, missing="drop")
    assert inherited.cost == pytest.approx(result.cost)


@pytest.mark.parametrize(
    ("rows", "asked", "message"),
    [
        (TABLE, {"columns": ["agee"]}, "columns names 'agee'.*Did you mean 'age'"),
        (TABLE, {"columns": ["age"], "log": ["spnd"]}, "log names 'spnd'"),
        (
            TABLE,
            {"columns": ["age", "plan"], "standardize": True},
            "name the column in categorical",
        ),
        (TABLE, {"columns": ["age", "plan"]}, "Name it in categorical"),
        (TABLE, {"columns": ["age"], "log": "plan", "categorical": "plan"}, "which is a category"),
        (TABLE, {"columns": []}, "columns is empty"),
        (TABLE, {"missing": "skip"}, "missing must be one of error, drop, mean"),
        (TABLE, {"standardize": ["age"]}, "standardize must be True or False"),
        (pd.DataFrame({"x": [1.5, None]}), {"standardize": True}, 'Pass missing="drop"'),
        (pd.DataFrame({"x": [np.nan]}), {"missing": "drop"}, "leaves none"),
        (pd.DataFrame({"c": np.arange(400)}), {"categorical": "c"}, "more than 300 values"),
        (pd.DataFrame({"v": [[1.5, 2]], "c": ["a"]}), {"categorical": "c"}, "clustered alone"),
        (POINTS, {"log": ["x"]}, "log names a column, 'x', but the points are no table"),
    ],
)
def test_a_message_names_the_argument_and_no_flag(rows, asked, message):
    with pytest.raises(InputError, match=message) as caught:
        spark_ccl.cluster(rows, 1, **asked)
    assert "--" not in str(caught.value)


def test_the_table_of_centers(result):
    frame = result.centers_frame()
    assert list(frame) == ["cluster", "size", *customers.NAMES]
    assert frame["size"].tolist() == np.bincount(result.labels).tolist()
    np.testing.assert_allclose(frame["age"], TABLE.groupby(result.labels)["age"].mean())
    shares = frame[customers.NAMES[2:]].to_numpy()
    assert ((shares == 0) | (shares > 1e-3)).all()
    plain = spark_ccl.cluster(POINTS, 4)
    np.testing.assert_array_equal(np.stack(plain.centers_frame()["features"]), plain.centers)
    assert spark_ccl.nearest(POINTS, plain.centers_frame())[0][:, 0].tolist() == list(plain.labels)


def test_a_result_prints_in_a_few_lines():
    lines = repr(spark_ccl.cluster(oracle.blobs(2000, 40, 4), 1000, max_iter=2)).splitlines()
    assert len(lines) <= 4 and "1,000 clusters of 40 features" in lines[0]


def test_the_report_describes_the_rows(result, tmp_path):
    page = result.report(TABLE).html
    assert customers.mixes_in(page) == customers.mixes(result.labels)
    points = customers.prepared(customers.raw(TABLE))
    silhouette = silhouette_score(points, result.labels, metric="sqeuclidean")
    assert f"The silhouette is {silhouette:.3f}" in page and "squared distances" in page
    squared = oracle.squared(points, customers.prepared(result.centers))
    assert all(f"<p>{TABLE['name'][at]}<" in page + "<" for at in squared.argmin(axis=0))
    assert "Cost by round" in page and "--" not in page

    result.save(tmp_path / "model")
    some = spark_ccl.load(tmp_path / "model").report(TABLE[:50], "age").html
    assert "50 rows, 7 features" in some and "age nearest the center" in some
    assert "Cost by round" not in some
    with pytest.raises(InputError, match="label_col names 'nme'"):
        result.report(TABLE, "nme")


@pytest.mark.parametrize(("form", "k"), [(np.asarray, 4), (sparse.csr_matrix, 40)])
def test_the_report_of_an_array(form, k):
    result = spark_ccl.cluster(form(POINTS), k)
    sizes = re.findall(r"</i>\d+<td>(\d+)", result.report(form(POINTS)).html)
    assert list(map(int, sizes)) == sorted(np.bincount(result.labels), reverse=True)


def test_the_report_shows_in_a_frame_of_its_own_and_is_saved(result, tmp_path):
    report = result.report(TABLE)
    shown = re.fullmatch(
        r'<iframe [^<>]*sandbox="allow-scripts"[^<>]* srcdoc="([^"]*)"></iframe>',
        report._repr_html_(),
    )
    assert html.unescape(shown[1]) == report.html
    report.save(tmp_path / "report.html")
    with pytest.raises(InputError, match="overwrite=True"):
        report.save(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_bytes().decode() == report.html
