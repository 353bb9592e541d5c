"""The default fit's whole time and its cost, beside the peer that a user would pick.

    python -m benchmarks.speed_map VECTORS --data FOLDER --results map.jsonl

Up to k = 1000 the peer is scikit-learn's ``KMeans`` with its defaults. Past that, it is the quicker
of SuperKMeans' ``f32`` and ``sq8``. Short fits are repeated with up to nine seeds, which gives the
median time and the mean cost.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.cluster import KMeans
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.text import HashingVectorizer, TfidfVectorizer
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.preprocessing import normalize

import spark_ccl
from benchmarks import datasets
from benchmarks.large import superkmeans
from benchmarks.processor import processor
from benchmarks.tables import heading, row, timed

_COSTED_ROWS = 50_000


def peer(points: Any, k: int, seed: int) -> tuple[float, np.ndarray]:
    """The seconds until every row has a label, and the centers."""
    if k <= 1000:
        return timed(lambda: KMeans(k, random_state=seed).fit(points).cluster_centers_)
    runs = [timed(partial(superkmeans, points, k, quantizer=each)) for each in ("f32", "sq8")]
    seconds, (centers, _) = min(runs, key=lambda run: run[0])
    return seconds, centers


def cost(points: Any, centers: np.ndarray) -> float:
    some = points[:: max(points.shape[0] // _COSTED_ROWS, 1)].astype(np.float64)
    return float((pairwise_distances_argmin_min(some, centers.astype(np.float64))[1] ** 2).mean())


def compared(points: Any, k: int, alone: bool) -> dict[str, Any]:
    spark_ccl.cluster(points[:20_000], min(k, 1000), progress=False)  # Loads the kernels.
    runs: list[tuple[float, float, float, float]] = []
    while len(runs) < 9 and sum(run[0] + run[1] for run in runs) < 3:
        time.sleep(0.2)  # The peer's idle threads spin for a while.
        ours, fit = timed(lambda: spark_ccl.cluster(points, k, seed=len(runs), progress=False))
        theirs, centers = (ours, fit.centers) if alone else peer(points, k, len(runs))
        runs.append((ours, theirs, cost(points, fit.centers), cost(points, centers)))
    times, costs = np.median(runs, axis=0)[:2], np.mean(runs, axis=0)[2:]
    figures = dict(zip(("ours", "peer", "cost", "peer_cost"), [*times, *costs], strict=True))
    return {**figures, "method": fit.method, "costs": [run[2] for run in runs]}


def cases(vectors: Path, data: Path | None) -> Iterator[tuple[str, Callable[[], Any], int]]:
    """Each case's name, a function that makes its points, and its k."""

    def shuffled(make: Callable[[], np.ndarray], rows: int) -> np.ndarray:
        values = make()
        chosen = np.random.default_rng(0).permutation(len(values))[:rows]
        return np.ascontiguousarray(values[chosen], np.float32)

    def table() -> np.ndarray:
        return datasets.load("covtype", data)[:, :10]

    def spend() -> np.ndarray:
        logs = np.random.default_rng(0).normal(size=(200_000, 24))
        return np.exp(logs + np.random.default_rng(1).normal(size=(200_000, 1)))

    def patches() -> np.ndarray:
        views = (sliding_window_view(each, (16, 16, 3)) for each in load_sample_images().images)
        return np.concatenate([view.reshape(-1, 768) for view in views])

    def mixed() -> np.ndarray:
        """Diffuse embeddings: each is the direction of two sentences together."""
        rows = sentences().astype(np.float32)
        return normalize(
            rows[np.random.default_rng(0).integers(len(rows), size=(2, 300_000))].sum(0)
        )

    def texts(vectorizer: Any, step: int) -> Any:
        return vectorizer.fit_transform(
            (vectors / "sentences.txt").read_text().splitlines()[::step]
        )

    sentences, sift = (partial(np.load, vectors / f"{name}.npy") for name in ("sentences", "sift"))
    if datasets.available("covtype", data):
        for rows, k in [(30, 4), (300, 8), (5000, 8), (5000, 30), (500_000, 8), (200_000, 100)]:
            yield "table", partial(shuffled, table, rows), k
    for rows, k in [(1000, 10), (20_000, 20), (100_000, 256), (117_659, 2048)]:
        yield "sentences", partial(shuffled, sentences, rows), k
    yield "mixed", mixed, 6000
    yield "slice", partial(shuffled, lambda: sentences()[:, :8], 100_000), 256
    for k in (20, 300):
        yield "tfidf", partial(texts, TfidfVectorizer(dtype=np.float32), 3), k
    yield "hashed", partial(texts, HashingVectorizer(), 30), 20
    for k in (100, 3000):
        yield "spend", partial(shuffled, spend, 200_000), k
    yield "patches", partial(shuffled, patches, 250_000), 5000
    yield "sift", partial(shuffled, sift, 700_000), 10_000
    yield "tokens", partial(shuffled, partial(np.load, vectors / "tokens.npy"), 1_000_000), 10_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("vectors", type=Path, help="the folder that make_vectors filled")
    datasets.add_data_flag(parser)
    parser.add_argument("--only", nargs="+", help="names of cases, such as table or patches")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--results", type=Path, help="append each case to this file, as JSON")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    columns = "data", "k", "ours", "peer", "our time over its", "our cost over its", "method"
    heading(processor(), *columns)
    for name, make, k in cases(given.vectors, given.data):
        if given.only and name not in given.only:
            continue
        points = make()
        found, name = (
            compared(points, k, given.alone),
            "{}, {:,} × {:,}".format(name, *points.shape),
        )
        if given.results:
            with open(given.results, "a") as file:
                print(json.dumps({"data": name, "k": k, **found}), file=file)
        times = (f"{found[side]:.3g} s" for side in ("ours", "peer"))
        ratios = f"{found['ours'] / found['peer']:.2f}", f"{found['cost'] / found['peer_cost']:.3f}"
        row(name, f"{k:,}", *times, *ratios, found["method"])


if __name__ == "__main__":
    main()
