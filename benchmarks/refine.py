"""``refine`` beside ten restarts and breathing k-means, and ``choose_k`` beside separate fits.

Every side runs with its own defaults.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import spark_ccl
from benchmarks import datasets
from benchmarks.tables import heading, median_of, row, timed

KNOWN = ("s1", "s3", "d31", "a2", "birch1")


def centroid_index(centers: np.ndarray, truth: np.ndarray) -> int:
    table = ((truth[:, None] - centers) ** 2).sum(axis=2)
    return len(truth) - min(len(set(table.argmin(axis=0))), len(set(table.argmin(axis=1))))


def known(folder: Path) -> None:
    title = "Seeds of 10 for which each true cluster gets exactly one center"
    heading(title, "data", "default", "refine", "random seeds", "random seeds, refine")
    for name in filter(partial(datasets.available, folder=folder), KNOWN):
        points = datasets.load(name, folder)
        labels = np.loadtxt(folder / "sipu" / f"{name}.labels0.gz")
        truth = np.array([points[labels == j].mean(axis=0, dtype=float) for j in np.unique(labels)])
        found = []
        for init in ("k-means||", "random"):
            for refine in (False, True):
                run = partial(spark_ccl.cluster, points, len(truth), init=init, refine=refine)
                found.append(sum(not centroid_index(run(seed=s).centers, truth) for s in range(10)))
        row(name, *found)


def local(folder: Path) -> None:
    from bkmeans import BKMeans
    from sklearn.cluster import KMeans

    heading("In one process", "data", "ours, refine", "scikit-learn, best of 10", "bkmeans")
    for name, k, rows in (("birch1", 100, None), ("glove", 200, 30_000), ("mnist", 100, None)):
        if datasets.available(name, folder):
            points = datasets.load(name, folder)[:rows]
            spark_ccl.cluster(points[:6000], k, refine=True)
            seconds, result = median_of(partial(spark_ccl.cluster, points, k, refine=True))
            runs = [(seconds, result.centers)]
            for peer in (partial(KMeans, n_init=10), BKMeans):
                seconds, model = timed(partial(peer(n_clusters=k, random_state=0).fit, points))
                runs.append((seconds, model.cluster_centers_))
            cells = (f"{datasets.true_cost(points, c):.6g} in {s:.2f} s" for s, c in runs)
            row(f"{name}, {len(points):,} rows, k = {k}", *cells)


def spark(folder: Path) -> None:
    from pyspark.ml.clustering import KMeans

    from benchmarks import session

    heading("On Spark, k = 100", "data", "ours, refine", "MLlib, best of 10")
    for name, solver in (("birch1", "row"), ("mnist", "block")):
        if datasets.available(name, folder):
            points = datasets.load(name, folder)
            with session.vectors(session.start(), points) as df:
                ours = [timed(partial(spark_ccl.KMeans(k=100, refine=True).fit, df))]
                theirs = [
                    timed(partial(KMeans(k=100, seed=s, solver=solver).fit, df)) for s in range(10)
                ]
            cells = []
            for runs in (ours, theirs):
                cost = min(datasets.true_cost(points, model.clusterCenters()) for _, model in runs)
                cells.append(f"{cost:.6g} in {sum(seconds for seconds, _ in runs):.1f} s")
            row(name, *cells)


def choosing(folder: Path) -> None:
    heading("Choosing k over 1..30", "data", "best", "recommended", "choose_k", "30 separate fits")
    for name in filter(partial(datasets.available, folder=folder), ("s1", "birch1")):
        points, ks = datasets.load(name, folder), range(1, 31)
        seconds, choice = median_of(partial(spark_ccl.choose_k, points, ks))
        separate, _ = median_of(lambda p=points, ks=ks: [spark_ccl.cluster(p, k) for k in ks])
        row(name, choice.best, choice.recommended, f"{seconds:.2f} s", f"{separate:.2f} s")


def main() -> None:
    tables = {table.__name__: table for table in (known, choosing, local, spark)}
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_flag(parser)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    given = parser.parse_args()
    for name in given.tables:
        tables[name](given.data)


if __name__ == "__main__":
    main()
