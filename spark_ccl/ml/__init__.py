"""The pyspark.ml layer: params, transform, save and load. It runs no rounds of its own."""
