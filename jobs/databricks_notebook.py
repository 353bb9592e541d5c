# Databricks notebook source
# MAGIC %md
# MAGIC # k-means with spark-ccl
# MAGIC Clusters a table, plots the result and writes each row with its cluster to another table.
# MAGIC It uses only DataFrames, so it needs no SparkContext.
# MAGIC
# MAGIC Upload the wheel to a volume, run the next cell, fill in the widgets, then run all.

# COMMAND ----------

# ruff: noqa: E402, F821
dbutils.widgets.text(
    "package", "/Volumes/main/default/wheels/spark_ccl-0.2.0-py3-none-any.whl", "Wheel or git URL"
)
dbutils.widgets.text("input_table", "", "Input table (empty: generate data)")
dbutils.widgets.text("columns", "features", "An array or vector column, or numeric ones: a, b")
dbutils.widgets.text("k", "100", "Clusters")
dbutils.widgets.text("output_table", "spark_ccl_clusters", "Output table")
dbutils.widgets.dropdown("overwrite", "no", ["no", "yes"], "Replace the output table")

package = dbutils.widgets.get("package")

# COMMAND ----------

# MAGIC %pip install $package

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

import matplotlib.pyplot as plt
import numpy as np
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType

from spark_ccl import KMeans

input_table = dbutils.widgets.get("input_table").strip()
output_table = dbutils.widgets.get("output_table").strip()
overwrite = dbutils.widgets.get("overwrite") == "yes"
if not dbutils.widgets.get("k").strip().isdecimal():
    raise ValueError("The k widget must hold a whole number, such as 100.")
k = int(dbutils.widgets.get("k"))
if not overwrite and spark.catalog.tableExists(output_table):
    raise ValueError(f"{output_table} exists. Change output_table, or set overwrite to yes.")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Read a table, or generate 100 blobs in 8 dimensions

# COMMAND ----------

if input_table:
    table = spark.table(input_table)
    columns = [name.strip() for name in dbutils.widgets.get("columns").split(",")]
else:
    blob = F.col("id") % 100
    axes = [F.abs(F.hash(blob, F.lit(axis)) % 100) + F.randn(axis) for axis in range(8)]
    table = spark.range(100_000).withColumn("features", F.array(*axes))
    columns = ["features"]

for name in columns:
    if name not in table.columns:
        raise ValueError(f"There is no column {name!r}. Set columns from: {table.columns}.")
    if len(columns) > 1 and not isinstance(table.schema[name].dataType, NumericType):
        raise ValueError(f"Column {name!r} is not numeric. Take it out of the columns widget.")

point = table[f"`{columns[0]}`"]
if isinstance(table.schema[columns[0]].dataType, NumericType):
    point = F.array(*(table[f"`{name}`"].cast("double") for name in columns))
points = table.withColumn("_point", point)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit

# COMMAND ----------

model = KMeans(k=k, seed=1, featuresCol="_point", distanceCol="distance").fit(points)
summary = model.summary
print(f"{sum(summary.clusterSizes):,} rows, {summary.numIter} rounds")
print(f"cost {summary.trainingCost:.6g}")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Plot

# COMMAND ----------

centers = np.array(model.clusterCenters())
sizes = np.array(summary.clusterSizes[: len(centers)])
across, up = np.argsort(-centers.var(axis=0))[[0, min(1, model.numFeatures - 1)]]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot([each.number for each in summary.history], [each.cost for each in summary.history], "o-")
left.set(title="Cost by round", xlabel="round", ylabel="cost")
right.scatter(centers[:, across], centers[:, up], s=10 + 190 * sizes / sizes.max(), alpha=0.5)
right.set(title="Centers, by size", xlabel=f"feature {across}", ylabel=f"feature {up}")
plt.show()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Write the rows with their clusters

# COMMAND ----------

writer = model.transform(points).drop("_point").write
if overwrite:
    writer = writer.mode("overwrite").option("overwriteSchema", "true")
writer.saveAsTable(output_table)
display(spark.table(output_table).limit(100))
