"""What updating a model gives, and what it saves.

    python -m benchmarks.update quality sentences.npy
    python -m benchmarks.update time sift.npy --k 10000

"quality" fits the first half of the file, takes in each further tenth with a fifth of k more
centers, and compares the end with one fit of all rows. "time" takes in a tenth more rows.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import pairwise

import numpy as np

import spark_ccl
from spark_ccl.errors import ClusteringWarning
from spark_ccl.fitting.results import Fit


def cost_of(points: np.ndarray, model: Fit) -> float:
    return float((spark_ccl.nearest(points, model)[1] ** 2).sum())


def quality(points: np.ndarray, k: int, seed: int) -> None:
    cuts = [len(points) * tenths // 10 for tenths in range(5, 11)]
    model = first = spark_ccl.cluster(points[: cuts[0]], k, seed=seed)
    labels, kept = model.labels, []
    for start, stop in pairwise(cuts):
        model = spark_ccl.update(model, points[start:stop], len(model.centers) + k // 5)
        before, labels = labels, spark_ccl.nearest(points[:stop], model)[0][:, 0]
        kept.append(f"{np.mean(labels[:start] == before):.1%}")
    refit = spark_ccl.cluster(points, len(model.centers), seed=seed).cost
    print(f"old rows that keep their number: {', '.join(kept)}")
    print(f"cost over a refit: {cost_of(points, model) / refit - 1:+.2%}")
    print(f"never updated: {cost_of(points, first) / refit - 1:+.2%}")


def timed(
    name: str, work: Callable[[], Fit], refit: tuple[float, float] | None = None
) -> tuple[float, float]:
    clock, cpu = time.perf_counter(), time.process_time()
    rounds = work().iterations
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    shares = f"; {clock / refit[0]:.0%} and {cpu / refit[1]:.0%} of the refit's" if refit else ""
    print(f"{name}: {rounds} rounds, {clock:.2f} s, {cpu:.2f} s of CPU{shares}")
    return clock, cpu


def times(points: np.ndarray, k: int, seed: int) -> None:
    had = len(points) * 10 // 11
    model, new = spark_ccl.cluster(points[:had], k, seed=seed), points[had:]
    # Once beforehand, so that no kernel is compiled or loaded on the clock.
    spark_ccl.update(model, new, k + 10)
    refit = timed("refit", lambda: spark_ccl.cluster(points, k, seed=seed))
    timed("update", lambda: spark_ccl.update(model, new), refit)
    timed("with a tenth more centers", lambda: spark_ccl.update(model, new, k + k // 10), refit)
    timed("the same, frozen", lambda: spark_ccl.update(model, new, k + k // 10, freeze=True), refit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("quality", "time"))
    parser.add_argument("file", help="a .npy matrix")
    parser.add_argument("--k", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ClusteringWarning)
    (quality if given.measure == "quality" else times)(np.load(given.file), given.k, given.seed)


if __name__ == "__main__":
    main()
