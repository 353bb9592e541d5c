"""A model from the job repeats the job's preparation on the rows that it labels."""

import numpy as np
import pytest
from chispa import assert_df_equality
from numpy.testing import assert_array_equal
from pyspark.errors import PythonException

from spark_ccl.errors import InputError
from spark_ccl.saved.model import Preparation
from tests.ml import answers

COLUMNS = ("age", "pay (k.$)")
SCALING = {"offsets": np.array([40.0, 1000.0]), "scales": np.array([10.0, 500.0])}
CENTERS = [[-1, 0], [1, 0]]


def table(spark, *rows):
    rows = [(i, *row) for i, row in enumerate(rows)]
    return spark.createDataFrame(rows, "id int, `pay (k.$)` double, AGE int")


def test_columns_are_found_filled_and_scaled(spark, model_of):
    preparation = Preparation(COLUMNS, fills=np.array([60.0, 1000.0]), missing="mean", **SCALING)
    model = model_of(CENTERS, preparation=preparation).setDistanceCol("distance")
    labelled = model.transform(table(spark, (3000.0, 0), (1000.0, None), (float("nan"), 50)))
    expected = spark.createDataFrame(
        [(0, 5.0), (1, 1.0), (1, 0.0)], "prediction int, distance double"
    )
    assert_df_equality(
        labelled.select(expected.columns), expected, ignore_nullable=True, ignore_metadata=True
    )
    assert_array_equal(model.clusterCenters(), [[30, 1000], [50, 1000]])
    assert (model.predict([39, 0]), model.predict([41, 0])) == (0, 1)


def test_a_vector_column_is_scaled(spark, model_of):
    points = np.array([[0.0, 900.0], [41.0, 0.0], [45.0, 0.0], [39.0, 5.0]])
    frame = answers.vector_frame(spark, points, sparse_every=2).withColumnRenamed("features", "x")
    model = model_of(CENTERS, preparation=Preparation(features_col="x", **SCALING))
    assert answers.column(model.transform(frame)) == [0, 1, 1, 0]


def test_dropped_rows_get_no_cluster(spark, model_of):
    model = model_of(CENTERS, preparation=Preparation(COLUMNS, missing="drop", **SCALING))
    rows = table(spark, (None, 50), (1.0, 50), (float("nan"), 30), (1.0, 30))
    assert answers.column(model.transform(rows)) == [None, 1, None, 0]
    model = model_of(CENTERS, preparation=Preparation(missing="drop"))
    rows = answers.array_frame(spark, [None, [1.0, None], [2.0, 0.0], [np.nan, 1.0]])
    assert answers.column(model.transform(rows)) == [None, None, 1, None]


def test_the_column_at_fault_is_named(spark, model_of):
    model, rows = model_of(CENTERS, preparation=Preparation(COLUMNS)), table(spark, (1.0, None))
    with pytest.raises(InputError, match="lacks columns that the model was fitted on: 'age'"):
        model.transform(rows.drop("AGE"))
    with pytest.raises(InputError, match=r"'AGE' is of type string.*Cast it"):
        model.transform(rows.withColumn("AGE", rows["AGE"].cast("string")))
    with pytest.raises(PythonException, match="'age' is empty or NaN in the row"):
        model.transform(rows).collect()
