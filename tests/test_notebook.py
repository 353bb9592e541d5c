"""Runs the notebook's Python cells. With `--spark connect` that is on a local Connect server.

Spark is real. The test supplies what only Databricks has: the widgets, `display` and
`displayHTML`.
"""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from chispa import assert_df_equality
from numpy.testing import assert_allclose

from tests.ml import answers

NOTEBOOK = Path(__file__).parents[1] / "jobs" / "databricks_notebook.py"
CELLS = NOTEBOOK.read_text().split("\n# COMMAND ----------\n")


@pytest.fixture
def run(spark):
    def run_cells(**typed):
        values, shown, scope = {}, [], {}

        def declare(name, default, *_):
            values[name] = typed.pop(name, default)

        def restart():
            scope.clear()
            scope.update(
                spark=spark, dbutils=dbutils, display=shown.append, displayHTML=shown.append
            )

        dbutils = SimpleNamespace(
            widgets=SimpleNamespace(text=declare, dropdown=declare, get=values.__getitem__),
            library=SimpleNamespace(restartPython=restart),
        )
        restart()
        for cell in CELLS:
            exec(cell, scope)
        assert not typed, "the notebook has no such widgets"
        return SimpleNamespace(**scope, shown=shown)

    yield run_cells
    for table in ("spark_ccl_clusters", "customers"):
        spark.sql(f"DROP TABLE IF EXISTS {table}")


@pytest.fixture
def customers(spark, run):
    rows = [(i, f"name {i}", *point) for i, point in enumerate(answers.blobs()[0].tolist())]
    table = spark.createDataFrame(rows, ["id", "name", "x", "y", "z"])
    table.write.saveAsTable("customers")
    return table


def test_it_is_in_the_source_format_of_databricks():
    assert CELLS[0].startswith("# Databricks notebook source\n")
    magic = [cell.strip().splitlines() for cell in CELLS[1:] if "# MAGIC" in cell]
    assert all(line.startswith("# MAGIC") for cell in magic for line in cell)
    assert {cell[0] for cell in magic} == {"# MAGIC %md", "# MAGIC %pip install $package"}


def test_generated_data(spark, run):
    notebook = run()
    written = spark.table("spark_ccl_clusters").toPandas()
    costs = answers.costs(np.stack(written["features"]), notebook.model.clusterCenters())
    assert costs.shape == (100_000, 100)
    assert written["prediction"].tolist() == costs.argmin(axis=1).tolist()
    assert_allclose(written["distance"], np.sqrt(costs.min(axis=1)))
    centers, page, rows = notebook.shown
    sizes = np.bincount(costs.argmin(axis=1), minlength=100).tolist()
    assert [row.size for row in sorted(centers.collect())] == sizes
    assert "100,000 rows, 8 features" in page and page.count("<tr><td>") == rows.count() == 100


def test_numeric_columns_of_a_table_and_overwriting(spark, run, customers):
    widgets = {"input_table": "customers", "columns": "x, y, z", "standardize": "yes"}
    spark.range(1).write.saveAsTable("spark_ccl_clusters")
    with pytest.raises(ValueError, match="set overwrite to yes"):
        run(k="3", **widgets)
    assert "x, y, z, standardized" in run(k="3", overwrite="yes", **widgets).shown[1]
    written = spark.table("spark_ccl_clusters")
    assert_df_equality(written.drop("prediction", "distance"), customers, ignore_row_order=True)
    assert len(set(zip(answers.column(written), answers.blobs()[1], strict=True))) == 3
    assert set(answers.column(written)) == {0, 1, 2}


@pytest.mark.parametrize(
    ("widgets", "message"),
    [
        ({"k": "many"}, "k widget must hold a whole number"),
        ({}, "names 'features', but the DataFrame has no such column"),
        ({"columns": "x, name"}, "'name' holds text"),
        ({"columns": "x", "categorical": "nme"}, "Did you mean 'name'"),
    ],
)
def test_a_wrong_widget_is_named(run, customers, widgets, message):
    with pytest.raises(ValueError, match=message):
        run(input_table="customers", **widgets)
