"""Give each item a short, unique id in which similar items share a prefix, as recommenders use.

spark-submit examples/semantic_ids.py items.parquet ids --k 256
spark-submit examples/semantic_ids.py new_items.parquet more_ids --earlier ids

The input has an integer column `id` and an array column `features`.
"""

import argparse

from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

from spark_ccl import KMeans

CODES = ["code_1", "code_2", "code_3"]


def quantizer(k):
    """Three fits, each of what the one before left over."""
    columns = ["features", "residual_1", "residual_2", "residual_3"]
    return Pipeline(
        stages=[
            KMeans(k=k, featuresCol=columns[at], predictionCol=code, residualCol=columns[at + 1])
            for at, code in enumerate(CODES)
        ]
    )


def semantic_ids(model, items, known=None):
    """Each item's three codes, and a `slot` that tells apart the items with the same three.

    The items of ``known``, an earlier result, keep their ids. New ones take the next free slots.
    """
    new = items if known is None else items.join(known, "id", "left_anti")
    ids = model.transform(new).select("id", *CODES)
    ids = ids.withColumn("slot", F.row_number().over(Window.partitionBy(*CODES).orderBy("id")) - 1)
    if known is None:
        return ids
    taken = known.groupBy(*CODES).agg((F.max("slot") + 1).alias("taken"))
    ids = ids.join(taken, CODES, "left").fillna(0, ["taken"])
    return known.unionByName(
        ids.select("id", *CODES, (F.col("slot") + F.col("taken")).alias("slot"))
    )


def error(model, items):
    """The mean squared distance from an item to the sum of its three centers."""
    squares = F.aggregate("residual_3", F.lit(0.0), lambda total, value: total + value * value)
    return model.transform(items).agg(F.avg(squares)).first()[0]


def faiss_error(vectors, k, beam):
    """The same for faiss's residual quantizer. With a beam of 1 it picks codes as we do."""
    import faiss

    theirs = faiss.ResidualQuantizer(vectors.shape[1], len(CODES), (k - 1).bit_length())
    theirs.max_beam_size = beam
    theirs.train(vectors)
    return float(((vectors - theirs.decode(theirs.compute_codes(vectors))) ** 2).sum(axis=1).mean())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", help="Parquet")
    parser.add_argument("output", help="a new folder for ids/ and quantizer/")
    parser.add_argument("--k", type=int, default=256)
    parser.add_argument("--earlier", help="an earlier output, whose quantizer and ids are kept")
    parser.add_argument("--faiss", action="store_true", help="also fit faiss, on the driver")
    args = parser.parse_args(argv)
    spark = SparkSession.builder.getOrCreate()
    items, known = spark.read.parquet(args.input), None
    if args.earlier:
        model = PipelineModel.load(f"{args.earlier}/quantizer")
        known = spark.read.parquet(f"{args.earlier}/ids")
    else:
        model = quantizer(args.k).fit(items)
    semantic_ids(model, items, known).write.parquet(f"{args.output}/ids")
    model.save(f"{args.output}/quantizer")
    print(f"mean squared error: {error(model, items):.5g}")
    if args.faiss:
        import numpy as np

        vectors = np.stack(items.select("features").toPandas()["features"]).astype(np.float32)
        for beam in (1, 5):
            print(f"faiss, with a beam of {beam}: {faiss_error(vectors, args.k, beam):.5g}")


if __name__ == "__main__":
    main()
