"""Prepared columns, bad rows, residuals, the report and the table of centers, on Spark."""

import re

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyspark.errors import PythonException
from pyspark.ml.linalg import Vectors

import spark_ccl
from spark_ccl import KMeans, KMeansModel
from spark_ccl.errors import InputError
from spark_ccl.saved.preparation import Preparation
from tests import customers
from tests.ml import answers


def frame(spark, rows):
    rows = rows.assign(id=range(len(rows)))
    return spark.createDataFrame(list(rows.itertuples(index=False, name=None)), list(rows))


@pytest.fixture(scope="module")
def df(spark):
    return frame(spark, customers.table())


@pytest.fixture(scope="module")
def model(df):
    names = {"inputCols": ["age", "spend"], "categoricalCols": ["region", "member"]}
    return KMeans(k=4, logCols=["spend"], standardize=True, tol=0, **names).fit(df)


def test_the_model_prepares_rows_as_the_fit_did(spark, df, model, tmp_path):
    centers, labels = model.clusterCenters(), answers.column(model.transform(df))
    customers.assert_fitted(centers, labels, model.summary.trainingCost)
    model.save(str(tmp_path / "model"))
    loaded = KMeansModel.load(str(tmp_path / "model")).setDistanceCol("distance")
    rows = loaded.transform(frame(spark, customers.new_rows())).collect()
    new_labels = [row.prediction for row in rows]
    customers.assert_labelled(centers, new_labels, [row.distance for row in rows])
    assert list(map(loaded.predict, rows)) == new_labels
    here = spark_ccl.nearest(customers.new_rows(), spark_ccl.load(tmp_path / "model"))
    assert here[0][:, 0].tolist() == new_labels


def test_the_table_of_centers_and_the_report(df, model):
    labels = answers.column(model.transform(df))
    centers = model.centersDF()
    assert centers.columns == ["cluster", "size", *customers.NAMES]
    expected = np.column_stack([range(4), np.bincount(labels), model.clusterCenters()])
    assert_allclose(sorted(centers.collect()), expected)
    page = model.report(df, labelCol="name").html
    assert customers.mixes_in(page) == customers.mixes(labels)
    assert "<p>customer number" in page and "Cost by round" in page


@pytest.mark.slow
def test_an_update_prepares_its_rows_and_takes_an_empty_batch(df, model):
    again = model.update(df).update(df.limit(0))
    assert_allclose(again.clusterCenters(), model.clusterCenters(), atol=1e-9)
    assert sum(row.size for row in again.centersDF().collect()) == 480


@pytest.mark.parametrize("scaled", [False, True])
def test_a_bad_row_can_get_null_and_a_good_one_its_residual(spark, model_of, scaled):
    rows = [Vectors.dense(6, 8), None, Vectors.dense(1, np.nan), Vectors.sparse(2, {})]
    rows += [Vectors.dense(np.inf, 1), Vectors.sparse(2, {0: 5})]
    df = spark.createDataFrame(list(enumerate(rows)), ["id", "features"])
    preparation = Preparation(scales=np.array([2.0, 2])) if scaled else None
    model = model_of(np.eye(2), "cosine", preparation).setResidualCol("left")
    labelled = sorted(model.setHandleInvalid("keep").transform(df).collect())
    assert [row.prediction for row in labelled] == [1, None, None, None, None, 0]
    assert [row.left for row in labelled[1:]] == [None] * 4 + [[0, 0]]
    assert_allclose(labelled[0].left, [0.6, -0.2])


@pytest.mark.slow
def test_a_fit_that_keeps_bad_rows_passes_over_them(spark):
    rows = [[0.0, 0], [2.0, 0], None, [np.nan, 1], [9.0, 9]]
    df = answers.array_frame(spark, [row and list(map(float, row)) for row in rows])
    df = df.withColumnRenamed("features", "v")
    start = pa.table({"x": [0, 8], "y": [1, 9]})
    model = KMeans(inputCols=["v"], initialCenters=start, handleInvalid="keep").fit(df)
    assert [row.v for row in sorted(model.centersDF().collect())] == [[1, 0], [9, 9]]
    assert answers.column(model.transform(df)) == [0, 0, None, None, 1]
    assert "No cluster for 2 rows" in model.report(df).html
    assert model.update(df).summary.clusterSizes == [2, 1]
    with pytest.raises(PythonException, match=r"null in column 'v'.*handleInvalid=.keep"):
        model.setHandleInvalid("error").transform(df).collect()


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"standardize": True}, {"handleInvalid": "keep"}])
def test_vectors_dense_and_sparse_are_prepared_and_reported(spark, params):
    points, owners = answers.blobs()
    df = answers.vector_frame(spark, points, weights=1 + owners, sparse_every=2)
    start = answers.BLOB_CENTERS
    model = KMeans(initialCenters=start, weightCol="weight", **params).fit(df)
    assert_allclose(model.clusterCenters(), [points[owners == at].mean(axis=0) for at in range(3)])
    sizes = re.findall(r"</i>\d+<td>(\d+)", model.report(df).html)
    assert list(map(int, sizes)) == answers.BLOB_SIZES[::-1]


@pytest.mark.slow
def test_empty_cells_are_named_or_filled(spark):
    df = spark.createDataFrame(
        [(0, 1.0, 7), (1, None, 7), (2, 5.0, None)], "id int, x double, c int"
    )
    names = {"k": 1, "inputCols": ["x"], "categoricalCols": ["c"]}
    with pytest.raises(InputError, match=r'''1 in 'x', 1 in 'c'.*missing="mean"'''):
        KMeans(**names).fit(df)
    model = KMeans(missing="mean", distanceCol="far", **names).fit(df)
    assert answers.column(model.transform(df), "far") == [2, 0, 2]
    choice = spark_ccl.choose_k(df, [1], columns=["x"], missing="mean", standardize=True)
    assert (choice.centers.tolist(), choice.costs) == ([[3]], [pytest.approx(3)])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"inputCols": ["agee"]}, "inputCols names 'agee'"),
        ({"inputCols": ["age", "region"]}, "'region' holds text.*categoricalCols"),
        ({"categoricalCols": ["region"]}, "list the columns to cluster in inputCols"),
        ({"inputCols": ["age"], "missing": "skip"}, "missing must be one of"),
        ({"handleInvalid": "skip"}, "handleInvalid must be one of error, keep"),
        ({"inputCols": ["age"], "residualCol": "plan"}, "Set residualCol to another name"),
    ],
)
def test_a_message_names_the_param(df, params, message):
    with pytest.raises(InputError, match=message):
        KMeans(**params).fit(df)
