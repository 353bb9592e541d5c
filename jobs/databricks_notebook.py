# Databricks notebook source
# MAGIC %md
# MAGIC # k-means with spark-ccl
# MAGIC Clusters a table, shows the report and writes each row with its cluster to another table.
# MAGIC It uses only DataFrames, so it needs no SparkContext.
# MAGIC
# MAGIC Upload the wheel to a volume, run the next cell, fill in the widgets, then run all.

# COMMAND ----------

# ruff: noqa: E402, F821
dbutils.widgets.text(
    "package", "/Volumes/main/default/wheels/spark_ccl-0.3.0-py3-none-any.whl", "Wheel or git URL"
)
dbutils.widgets.text("input_table", "", "Input table (empty: generate data)")
dbutils.widgets.text("columns", "features", "An array or vector column, or numeric ones: a, b")
dbutils.widgets.text("categorical", "", "Columns such as gender or region")
dbutils.widgets.text("log", "", "Columns to cluster by their logarithms")
dbutils.widgets.dropdown("standardize", "no", ["no", "yes"], "Give each column the same say")
dbutils.widgets.dropdown("missing", "error", ["error", "drop", "mean"], "On an empty cell")
dbutils.widgets.text("k", "100", "Clusters")
dbutils.widgets.text("output_table", "spark_ccl_clusters", "Output table")
dbutils.widgets.dropdown("overwrite", "no", ["no", "yes"], "Replace the output table")

package = dbutils.widgets.get("package")

# COMMAND ----------

# MAGIC %pip install $package

# COMMAND ----------

dbutils.library.restartPython()

# COMMAND ----------

from pyspark.sql import functions as F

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


def names(widget):
    return [name.strip() for name in dbutils.widgets.get(widget).split(",") if name.strip()]


if input_table:
    table, columns = spark.table(input_table), names("columns")
else:
    blob = F.col("id") % 100
    axes = [F.abs(F.hash(blob, F.lit(axis)) % 100) + F.randn(axis) for axis in range(8)]
    table, columns = spark.range(100_000).withColumn("features", F.array(*axes)), ["features"]

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit

# COMMAND ----------

model = KMeans(
    k=k,
    seed=1,
    inputCols=columns,
    categoricalCols=names("categorical"),
    logCols=names("log"),
    standardize=dbutils.widgets.get("standardize") == "yes",
    missing=dbutils.widgets.get("missing"),
    distanceCol="distance",
).fit(table)
display(model.centersDF())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Read the clusters
# MAGIC To keep the page, call `report.save` with a path in a volume.

# COMMAND ----------

report = model.report(table)
displayHTML(report.html)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Write the rows with their clusters

# COMMAND ----------

writer = model.transform(table).write
if overwrite:
    writer = writer.mode("overwrite").option("overwriteSchema", "true")
writer.saveAsTable(output_table)
display(spark.table(output_table).limit(100))
