"""Draw a subset that is even across topics, however uneven the table is.

spark-submit examples/even_subset.py vectors.parquet subset --k 1000 --topics 12 --each 500

The input has an integer column `id` and an array column `features`.
"""

import argparse

from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

from spark_ccl import KMeans


def even_subset(df, k, topics, each):
    """Up to ``each`` rows of every `topic`, taken in turn from the topic's small clusters.

    One fit would spend most of its centers on the common topics. So the centers of ``k`` small
    clusters are clustered again, each counting once however many rows it has.
    """
    small = KMeans(k=k, predictionCol="cluster").fit(df)
    centers = small.centersDF()
    large = KMeans(k=topics, predictionCol="topic", refine=True).fit(centers)
    topic_of = large.transform(centers).select("cluster", "topic")
    rows = small.transform(df).join(F.broadcast(topic_of), "cluster")
    in_cluster = Window.partitionBy("cluster").orderBy(F.xxhash64("id"))
    rows = rows.withColumn("turn", F.row_number().over(in_cluster)).where(F.col("turn") <= each)
    in_topic = Window.partitionBy("topic").orderBy("turn", F.xxhash64("id"))
    rows = rows.withColumn("turn", F.row_number().over(in_topic)).where(F.col("turn") <= each)
    return rows.drop("turn")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", help="Parquet")
    parser.add_argument("output", help="a new folder for the subset, as Parquet")
    parser.add_argument("--k", type=int, default=1000)
    parser.add_argument("--topics", type=int, default=20)
    parser.add_argument("--each", type=int, default=500, help="rows of each topic")
    args = parser.parse_args(argv)
    df = SparkSession.builder.getOrCreate().read.parquet(args.input)
    even_subset(df, args.k, args.topics, args.each).write.parquet(args.output)


if __name__ == "__main__":
    main()
