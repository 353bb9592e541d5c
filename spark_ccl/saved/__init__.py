"""The saved form of a model or an estimator. Nothing here imports pyspark or Numba.

A saved folder holds ``metadata/``, one line of JSON, where a Pipeline looks for it, and ``data/``,
the centers as Parquet. Both are plain data, so loading runs no code from them.
"""
