"""Time ``KMeansModel.transform`` against MLlib's, on MNIST with the same 1,000 centers.

    python -m benchmarks.transform --data FOLDER

Each run labels a cached vector column and hands every column to Spark's ``noop`` sink.
"""

from __future__ import annotations

import argparse
import statistics
import time
from pathlib import Path

from pyspark.ml import Model
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame

from benchmarks import session
from spark_ccl import KMeans

MNIST = Path("paper", "mnist.parquet")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, required=True, help=f"the folder that holds {MNIST}")
    parser.add_argument("--k", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3, help="warm runs; the median is shown")
    parser.add_argument(
        "--batch", type=int, help="rows in an Arrow batch; Spark's default if unset"
    )
    given = parser.parse_args()
    if not (given.data / MNIST).exists():
        parser.error(f"{given.data / MNIST} does not exist. Give its folder with --data.")
    if min(given.k, given.runs) < 1:
        parser.error("--k and --runs must be at least 1.")
    return given


def seconds(model: Model, points: DataFrame) -> float:
    start = time.perf_counter()
    model.transform(points).write.format("noop").mode("overwrite").save()
    return time.perf_counter() - start


def main() -> None:
    given = arguments()
    spark = session.start()
    points = spark.read.parquet(str(given.data / MNIST)).repartition(session.CORES)
    points = points.withColumn("features", array_to_vector(points["features"])).cache()
    ours = KMeans(k=given.k, initMode="random", seed=1).fit(points)
    theirs = ours.toMLlib().setPredictionCol("mllib")
    if given.batch:
        spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", given.batch)

    print(f"Spark {spark.version}, {points.count():,} x {ours.numFeatures}, k = {given.k}")
    print(f"{'':10} {'first':>8} {'warm':>8}")
    warm = []
    for name, model in (("spark-ccl", ours), ("MLlib", theirs)):
        first = seconds(model, points)
        warm.append(statistics.median(seconds(model, points) for _ in range(given.runs)))
        print(f"{name:10} {first:7.2f}s {warm[-1]:7.2f}s", flush=True)
    differing = theirs.transform(ours.transform(points)).where("prediction != mllib").count()
    print(f"speed-up {warm[1] / warm[0]:.1f}x; {differing} labels differ")
    spark.stop()


if __name__ == "__main__":
    main()
