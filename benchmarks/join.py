"""Every row's 10 nearest rows at a recall of 0.95, beside the peers. Times include the index.

    python -m benchmarks.join sentences.npy sift.npy --sides ours ivf hnsw nndescent
    python -m benchmarks.join sift.npy --sides ours spark lsh nearest-by

Each result is appended to ``--results`` as it comes. Recall is measured on 1,000 rows against
NumPy's brute force. A faiss search is timed on a twentieth of the rows, and scaled. The Spark sides
run on a ``local-cluster`` of 2 x ``--cores`` with 32 partitions, and their CPU is that of all its
processes. ``spark`` runs twice, since the JVMs compile much in the first run.
``lsh`` and ``nearest-by`` double their rows while a run should fit in ``--seconds``.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import spark_ccl

N, RECALL, PARTITIONS, SCALED = 10, 0.95, 32, 20
Results = Iterator[dict[str, Any]]


class Case:
    def __init__(self, points: np.ndarray) -> None:
        self.points, self.floats = points, points.astype(np.float32)
        self.some = np.arange(len(points))[:: max(len(points) // 1000, 1)]

    @cached_property
    def bars(self) -> np.ndarray:
        """The squared distance from each sampled row to its N-th nearest other row."""
        norms, bars = np.einsum("ij,ij->i", self.floats, self.floats), []
        for part in np.array_split(self.some, 10):
            scores = norms - 2 * self.floats[part] @ self.floats.T
            bars.append(np.partition(scores, N, axis=1)[:, N] + norms[part])
        return np.concatenate(bars)

    def recall(self, ids: np.ndarray) -> float:
        """``ids`` has the sampled rows' matches, with or without the row itself."""
        squares = ((self.floats[ids] - self.floats[self.some, None]) ** 2).sum(axis=2)
        true = (squares <= self.bars[:, None] * 1.0001 + 1e-6) & (ids >= 0)
        return float((true & (ids != self.some[:, None])).sum(axis=1).clip(max=N).mean() / N)


def timed(call: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """The result, with the seconds and the CPU seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    return call(), np.array([time.perf_counter(), time.process_time()]) - start


def line(times: np.ndarray, **more: object) -> dict[str, Any]:
    return {"seconds": round(times[0], 2), "cpu": round(times[1], 2), **more}


def ours(case: Case) -> Results:
    spark_ccl.knn_join(case.points[:20_000], progress=False)
    (ids, _), times = timed(lambda: spark_ccl.knn_join(case.points, n=N, progress=False))
    yield line(times, recall=case.recall(ids[case.some]))


def by_faiss(case: Case, kind: str, knob: str) -> Results:
    import faiss

    index, points = faiss.index_factory(case.floats.shape[1], kind), case.floats
    _, building = timed(lambda: (index.train(points), index.add(points)))
    for value in (4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256):
        faiss.ParameterSpace().set_index_parameter(index, knob, value)
        if (recall := case.recall(index.search(points[case.some], N + 1)[1])) >= RECALL:
            break
    _, searching = timed(lambda: index.search(points[::SCALED], N + 1))
    times = building + SCALED * searching
    yield line(times, recall=recall, index_seconds=round(building[0], 2), **{knob: value})


def nndescent(case: Case) -> Results:
    from pynndescent import NNDescent

    NNDescent(case.floats[:3000], n_neighbors=15)
    for kept in (15, 20, 30):
        index, times = timed(lambda kept=kept: NNDescent(case.floats, n_neighbors=kept))
        recall = case.recall(index.neighbor_graph[0][case.some, : N + 1])
        yield line(times, recall=recall, n_neighbors=kept)
        if recall >= RECALL:
            return


class OnSpark:
    def __init__(self, folder: Path, seconds: float, cores: int) -> None:
        self.folder, self.seconds, self.cores = folder, seconds, cores

    @cached_property
    def spark(self) -> Any:
        from benchmarks.scale_out import start

        spark = start(2, self.cores, False, self.folder)
        spark.conf.set("spark.sql.shuffle.partitions", PARTITIONS)
        return spark

    def frame(self, case: Case) -> Any:
        """The rows as ids and arrays of floats, in Parquet files."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        for ids in np.array_split(np.arange(len(case.floats)), 8):
            values, d = case.floats[ids].ravel(), case.floats.shape[1]
            features = pa.ListArray.from_arrays(np.arange(len(ids) + 1, dtype="i4") * d, values)
            pq.write_table(
                pa.table({"id": ids, "features": features}), folder / f"{ids[0]}.parquet"
            )
        return self.spark.read.parquet(str(folder))

    def shuffled(self) -> int:
        context = self.spark.sparkContext._jsc.sc()
        context.listenerBus().waitUntilEmpty()
        executors = context.statusStore().executorList(False)
        return sum(executors.apply(at).totalShuffleWrite() for at in range(executors.size()))

    def measured(self, case: Case, join: Callable[[Any], Any]) -> dict[str, Any]:
        """``join`` gives ``id``, ``match`` and ``distance``, which are written as Parquet."""
        from benchmarks.scale_out import counters

        df, output = self.frame(case), str(self.folder / "matches")
        shuffled, before = self.shuffled(), counters()
        join(df).write.mode("overwrite").parquet(output)
        times, shuffled = counters() - before, self.shuffled() - shuffled
        rows = pq.read_table(output, filters=[("id", "in", case.some.tolist())]).to_pandas()
        lists = rows.sort_values("distance").groupby("id")["match"].agg(list)
        ids = np.array([[*lists.get(id, []), *[-1] * (N + 1)][: N + 1] for id in case.some])
        sizes = {"shuffle_mb": round(shuffled / 1e6), "table_mb": round(case.floats.nbytes / 1e6)}
        return line(times, rows=len(case.floats), recall=case.recall(ids), **sizes)

    def ours(self, case: Case) -> Results:
        self.measured(Case(case.points[:20_000]), spark_ccl.knn_join)
        for _ in range(2):
            yield self.measured(case, lambda df: spark_ccl.knn_join(df, n=N, progress=False))

    def doubling(self, case: Case, join: Callable[[Case, Any], Any]) -> Results:
        """Twice the rows take about four times as long."""
        count = 250
        while count <= len(case.points):
            part = Case(case.points[:: len(case.points) // count][:count])
            part.bars  # noqa: B018
            yield (result := self.measured(part, lambda df, part=part: join(part, df)))
            if count > 250 and 3 * result["seconds"] > self.seconds:
                return
            count *= 2


def lsh(case: Case, df: Any) -> Any:
    """It joins by a distance, so it gets one within which 95% of the rows have their matches."""
    from pyspark.ml.feature import BucketedRandomProjectionLSH
    from pyspark.ml.functions import array_to_vector

    reach = float(np.sqrt(np.quantile(case.bars, RECALL)))
    df = df.withColumn("features", array_to_vector("features"))
    length = 2 * reach / np.sqrt(case.floats.shape[1])
    hashing = BucketedRandomProjectionLSH(inputCol="features", bucketLength=length, seed=0)
    pairs = hashing.setNumHashTables(3).fit(df).approxSimilarityJoin(df, df, reach, "distance")
    return pairs.selectExpr("datasetA.id AS id", "datasetB.id AS match", "distance")


def nearest_by(case: Case, df: Any) -> Any:
    from pyspark.sql import functions as F

    distance = F.vector_l2_distance("features", "other")
    pairs = df.nearestByJoin(df.toDF("match", "other"), distance, N + 1, "approx", "distance")
    return pairs.select("id", "match", distance.alias("distance"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--sides", nargs="+", default=["ours"])
    parser.add_argument("--every", type=int, default=1, help="take only every so many rows")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--cores", type=int, default=1, help="of each executor")
    parser.add_argument("--results", type=Path, default=Path("join.jsonl"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        on_spark = OnSpark(Path(folder), args.seconds, args.cores)
        sides: dict[str, Callable[[Case], Results]] = {
            "ours": ours,
            "ivf": lambda c: by_faiss(c, f"IVF{int(2 * len(c.points) ** 0.5)},Flat", "nprobe"),
            "hnsw": lambda case: by_faiss(case, "HNSW16", "efSearch"),
            "nndescent": nndescent,
            "spark": on_spark.ours,
            "lsh": lambda case: on_spark.doubling(case, lsh),
            "nearest-by": lambda case: on_spark.doubling(case, nearest_by),
        }
        if unknown := set(args.sides) - set(sides):
            parser.error(f"There is no side {unknown.pop()}. Choose from: {' '.join(sides)}")
        for path in args.files:
            case = Case(np.ascontiguousarray(np.load(path)[:: args.every]))
            for side in args.sides:
                for result in sides[side](case):
                    text = json.dumps(
                        {"data": path.stem, "rows": len(case.points), "side": side} | result
                    )
                    print(text, flush=True)
                    with args.results.open("a") as file:
                        print(text, file=file)
        if "spark" in vars(on_spark):
            on_spark.spark.stop()


if __name__ == "__main__":
    main()
