"""Which columns are clustered, and how they are prepared."""

import numpy as np
import pytest

from spark_ccl.inputs.preparing.scaling import Moments
from tests import customers
from tests.cli.running import as_csv, blob_means, blobs, by_first, lloyd, nearest

POINTS = blobs()


def with_gaps(job):
    gappy = POINTS.copy()
    gappy[[4, 9], 0] = gappy[9, 2] = np.nan
    text = as_csv(list("xyz"), gappy).replace("nan", "", 2).replace("nan", "NA")
    return gappy, job.file("gaps.csv", text)


def test_ids_and_text_are_left_out_and_come_back_as_they_were(job):
    ids = [f"{i + 1:04}" for i in range(60)]
    long = [str(10**20 + 7 * i) for i in range(60)]
    rows = [[ids[i], long[i], "a", *POINTS[i], 1.5, "old"] for i in range(60)]
    names = ["Customer", "order_id", "kind", "x", "y", "distance", "skip", "Prediction"]
    out = job.cluster(job.file("in.csv", as_csv(names, rows)), "--exclude", "skip")
    assert "Using 3 columns: x, y, distance." in out.said
    assert out.summary["left_out"] == {
        "Customer": "an id",
        "order_id": "an id",
        "kind": "text",
        "skip": "excluded",
        "Prediction": "text",
    }
    assert "Customer (an id)" in out.said and "prediction_2" in out.said
    assert out.rows.column_names == [*names, "prediction_2", "distance_2"]
    assert (out.column("Customer"), out.column("order_id")) == (ids, long)
    assert out.column("distance") == POINTS[:, 2].tolist()
    out.assert_true_for(POINTS)


def test_whole_numbers_that_only_span_the_row_count_are_no_id(local):
    ages = [1, *[30] * 29, *[31] * 29, 60]
    out = local.cluster(local.file("in.parquet", {"age": ages, "valid": ages}))
    assert out.summary["columns"] == ["age", "valid"]


def test_a_saved_pandas_index_is_an_id_even_with_gaps(local):
    out = local.cluster(local.file("in.csv", ",x\n0,1.5\n7,2.5\n9,8.5\n"))
    assert out.summary["left_out"] == {"column_1": "an id"}


def test_columns_are_named_with_commas_or_spaces(local):
    path = local.file("in.parquet", dict(zip(["a,b", "c", "d"], POINTS.T, strict=True)))
    local.cluster(path, "--columns", "D,c").assert_true_for(POINTS[:, [2, 1]])
    local.cluster(path, "--columns", "a,b", "d").assert_true_for(POINTS[:, [0, 2]])


@pytest.mark.parametrize("flag", ["--columns", "--exclude", "--features-col", "--weight-col"])
def test_a_missing_column_is_named_with_the_ones_there_are(job, flag):
    message = job.refuses(job.file("in.csv", "income,age\n1,2\n"), flag, "incme")
    assert f"{flag} names 'incme'" in message and "income, age" in message


def test_empty_cells_are_counted_by_column(job):
    message = job.refuses(with_gaps(job)[1])
    assert "2 in 'x', 1 in 'z'" in message and "row 6 of" in message and "--missing" in message


def test_dropped_rows_stay_with_no_cluster(job):
    out = job.cluster(with_gaps(job)[1], "--missing", "drop")
    assert [i for i, label in enumerate(out.column("prediction")) if label is None] == [4, 9]
    assert (out.summary["rows"], out.summary["dropped_rows"]) == (58, 2)
    out.assert_true_for(np.delete(POINTS, [4, 9], axis=0))


def test_dropping_every_row_is_an_error(local):
    path = local.file("in.parquet", {"x": [1.5, None], "y": [None, 2.5]})
    assert "leaves none" in local.refuses(path, "--missing", "drop")


def test_filled_and_standardized_alike_on_both_engines_and_in_each_others_predict(local, on_spark):
    gappy, path = with_gaps(local)
    means = np.nanmean(gappy, axis=0)
    filled = np.where(np.isnan(gappy), means, gappy)
    here, there = (j.cluster(path, "--missing", "mean", "--standardize") for j in (local, on_spark))
    np.testing.assert_allclose(here.centers, there.centers, rtol=1e-12)
    there.assert_true_for(filled, filled.std(axis=0))

    fresh = blobs(seed=1)
    rows = [["n", z, y, x] for x, y, z in fresh]
    rows[0][3], fresh[0, 0] = "", means[0]
    new = local.file("new.csv", as_csv(["note", "Z", "y", "x"], rows))
    labels, squared = nearest(fresh / filled.std(axis=0), here.centers / filled.std(axis=0))
    for job, fitted in ((local, there), (on_spark, here)):
        out = job.predict(fitted.folder / "model", new)
        assert out.column("prediction") == labels.tolist()
        np.testing.assert_allclose(out.column("distance"), np.sqrt(squared))


def test_an_array_column_can_be_standardized(job):
    points = np.column_stack([POINTS * [1, 1000, 0.001], np.full(60, 7.0)])
    out = job.cluster(job.file("in.parquet", {"features": points.tolist()}), "--standardize")
    np.testing.assert_allclose(by_first(out.centers), blob_means(points))
    out.assert_true_for(points, np.append(points.std(axis=0)[:3], 1))


def test_a_dominant_column_earns_a_hint(local):
    path = local.file("in.csv", as_csv(list("xyz"), POINTS * [1, 100, 1]))
    assert "Column 'y' makes up 100%" in local.cluster(path).said
    assert "makes up" not in local.cluster(path, "--standardize").said
    assert "makes up" not in local.cluster(path, "--exclude", "y").said


def test_a_long_tail_earns_the_hint_to_take_logarithms(local):
    random = np.random.default_rng(0)
    rows = np.column_stack([random.lognormal(5, 1.2, 500), random.normal(size=500)])
    path = local.file("in.csv", as_csv(["spend", "y"], rows))
    assert "--log spend" in local.cluster(path).said
    assert (
        "--log"
        not in local.cluster(local.file("b.csv", as_csv([*"xyz"], POINTS * [1, 99, 1]))).said
    )


def test_degrees_across_the_date_line_earn_a_note_on_the_sphere(local):
    said = local.cluster(
        local.file("in.csv", "lat,lon\n-17,179.5\n-17.2,179.8\n-17.1,-179.6\n"), k=2
    ).said
    assert "cos(lat)" in said and "--standardize" not in said


def test_true_and_false_in_text_are_clustered_when_named(job):
    path = job.file("in.csv", "x,member\n1.5,False\n2.5,TRUE\n9.5,true\n")
    assert job.cluster(path, "--columns", "x,member", k=1).centers.tolist() == [[4.5, 2 / 3]]


def test_true_among_numbers_is_still_a_stray_word(local):
    assert "'true' in row 4" in local.refuses(local.file("in.csv", "x\n1.5\n2.5\ntrue\n"))


def test_init_keeps_the_order_of_the_models_columns(local):
    first = local.cluster(local.file("a.csv", as_csv(list("xyz"), POINTS)))
    again = local.cluster(
        local.file("b.csv", as_csv(list("zyx"), POINTS[:, ::-1])), "--init", first.folder
    )
    assert again.summary["columns"] == list("xyz")
    np.testing.assert_allclose(again.centers, first.centers)


def test_a_zero_vector_under_cosine_can_be_dropped(job):
    path = job.file("in.parquet", {"features": [[1.0, 2.0], [0.0, 0.0]]})
    out = job.cluster(path, "--distance", "cosine", "--missing", "drop", k=1)
    assert (out.column("prediction"), out.summary["dropped_rows"]) == ([0, None], 1)
    if job.engine == "local":
        assert "--missing drop" in job.refusal(job.predict, out.folder, path, "--missing", "error")


def test_categories_and_logarithms_are_kept_by_the_model(job):
    rows = customers.table()
    path = job.file("in.csv", rows.to_csv(index=False))
    out = job.cluster(
        path, "--categorical", "region,member", "--log", "spend", "--standardize", k=4
    )
    assert out.sheet("centers.csv")[0] == ["cluster", "size", *customers.NAMES]
    customers.assert_fitted(out.centers, out.column("prediction"), out.summary["cost"])
    assert customers.mixes_in((out.folder / "report.html").read_text("utf-8")) == customers.mixes(
        out.column("prediction")
    )

    new = customers.new_rows()
    labelled = job.predict(out.folder, job.file("new.parquet", new.to_dict("list")))
    customers.assert_labelled(
        out.centers, labelled.column("prediction"), labelled.column("distance")
    )


def test_init_brings_categories_and_logarithms(local):
    path = local.file("in.csv", customers.table().to_csv(index=False))
    out = local.cluster(
        path, "--categorical", "region,member", "--log", "spend", "--standardize", k=4
    )
    for start in (out.folder, out.folder / "centers.csv"):
        again = local.cluster(path, "--init", start, "--max-iter", 0, k=4)
        np.testing.assert_allclose(again.centers, out.centers, atol=1e-12)
        assert again.summary["cost"] == pytest.approx(out.summary["cost"])


def test_weights_move_the_centers_and_are_no_feature(job):
    weights = np.arange(60) % 5
    path = job.file("in.parquet", {**dict(zip("xyz", POINTS.T, strict=True)), "w": weights})
    out = job.cluster(path, "--weight-col", "w")
    np.testing.assert_allclose(by_first(out.centers), lloyd(POINTS, blob_means(POINTS), weights))


@pytest.mark.parametrize(("cell", "cause"), [("-1", "negative"), ("", "empty")])
def test_a_bad_weight_names_its_row(local, cell, cause):
    path = local.file("in.csv", f"x,w\n1.5,1\n2.5,{cell}\n")
    assert f"'w' is {cause} in row 3" in local.refuses(path, "--weight-col", "w")


def test_cosine_distance_is_one_minus_the_cosine(job):
    out = job.cluster(job.file("in.csv", as_csv(list("xyz"), POINTS)), "--distance", "cosine")
    cosines = POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True) @ out.centers.T
    assert out.column("prediction") == cosines.argmax(axis=1).tolist()
    np.testing.assert_allclose(out.column("distance"), 1 - cosines.max(axis=1), atol=1e-9)


def test_a_zero_vector_under_cosine_is_a_short_error(job):
    path = job.file("in.parquet", {"features": [[1.0, 2.0], [0.0, 0.0]]})
    assert "zero vector" in job.refuses(path, "--distance", "cosine")


def test_moments_do_not_depend_on_the_batches():
    values = 1e9 + np.random.default_rng(0).normal(size=1000)
    parts = sum(map(Moments.of, np.array_split(values[::-1], 7)), Moments())
    assert parts == Moments.of(values)
    assert parts.deviation() == pytest.approx(values.std(), rel=1e-9)


def test_a_file_with_no_numbers_says_why_each_column_was_left_out(local):
    message = local.refuses(local.file("in.csv", "name,city\nAda,Oslo\nBo,Rome\n"))
    assert "no numeric column" in message and "name (text)" in message and "--delimiter" in message
