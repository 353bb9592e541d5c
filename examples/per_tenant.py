"""Fit one model for each store or tenant, all in one Spark job.

spark-submit examples/per_tenant.py sales.parquet labelled --by store --columns age spend --k 5
"""

import argparse
from pathlib import Path
from urllib.parse import quote

from pyspark.sql import SparkSession
from pyspark.sql.types import StructType

import spark_ccl


def per_tenant(df, tenant, columns, k, models=None):
    """The rows, each with its `cluster` among those of its own tenant.

    ``models`` is a folder that all the executors mount, to save each tenant's model in.
    """

    def fit(key, rows):
        # Spark runs a task on each core, so each fit takes one thread.
        result = spark_ccl.cluster(
            rows, min(k, len(rows)), columns=columns, standardize=True, threads=1
        )
        if models:
            result.save(Path(models, f"{tenant}={quote(str(key[0]), safe='')}"), overwrite=True)
        return rows.assign(cluster=result.labels)

    schema = StructType([*df.schema]).add("cluster", "integer")
    return df.groupBy(tenant).applyInPandas(fit, schema)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", help="Parquet")
    parser.add_argument("output", help="a new folder for the labelled rows, as Parquet")
    parser.add_argument("--by", required=True, help="the column that names the tenant")
    parser.add_argument("--columns", nargs="+", required=True)
    parser.add_argument("--k", type=int, default=5)
    parser.add_argument("--models", help="a mounted folder for the tenants' models")
    args = parser.parse_args(argv)
    df = SparkSession.builder.getOrCreate().read.parquet(args.input)
    per_tenant(df, args.by, args.columns, args.k, args.models).write.parquet(args.output)


if __name__ == "__main__":
    main()
