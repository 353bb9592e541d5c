"""Time ``spark_ccl.cluster`` beside scikit-learn, faiss and SuperKMeans, in float32 at k = 1000.

All use every core and every point, and end with a label for each, by the call that their own docs
recommend. All start from the same random seeds but SuperKMeans, which takes none. Costs are
measured against Lloyd's from those seeds.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans

import spark_ccl
from benchmarks import datasets
from benchmarks.processor import processor
from benchmarks.tables import excess, heading, in_turns, row

K = 1000
DATA = ("birch", "covtype-150k", "glove", "mnist", "uniform")


def ours(points: np.ndarray, seeds: np.ndarray, rounds: int, ccl: str = "dynamic") -> np.ndarray:
    return spark_ccl.cluster(points, init=seeds, max_iter=rounds, min_gain=0, ccl=ccl).centers


def scikit_learn(points: np.ndarray, seeds: np.ndarray, rounds: int) -> np.ndarray:
    return KMeans(K, init=seeds, n_init=1, max_iter=rounds, tol=0).fit(points).cluster_centers_


def faiss(points: np.ndarray, seeds: np.ndarray, rounds: int) -> np.ndarray:
    from faiss import Kmeans

    model = Kmeans(points.shape[1], K, niter=rounds, max_points_per_centroid=len(points))
    model.train(points, init_centroids=seeds)
    model.assign(points)
    return model.centroids


def superkmeans(
    points: np.ndarray, seeds: np.ndarray, rounds: int, quantizer: str = "f32"
) -> np.ndarray:
    from superkmeans import SuperKMeans

    everything = {"sampling_fraction": 1.0, "max_points_per_cluster": len(points)}
    flat = {"hierarchical": False, "early_termination": False, "iters": rounds}
    model = SuperKMeans(K, points.shape[1], quantizer=quantizer, **everything, **flat)
    centers = model.train(points)
    model.assign_training_points(points, centers)
    return centers


def measured(
    points: np.ndarray, runs: list[Callable[[], np.ndarray]], turns: int
) -> list[tuple[float, float]]:
    return [(s, datasets.true_cost(points, centers)) for s, centers in in_turns(runs, turns)]


def short_fits(sets: dict[str, np.ndarray], chart: Path | None, turns: int, others: bool) -> None:
    sides = {"ours": ours, "ours, exact": partial(ours, ccl="exact"), "scikit-learn": scikit_learn}
    if others and find_spec("faiss"):
        sides["faiss"] = faiss
    if others and find_spec("superkmeans"):
        sides |= {
            "SuperKMeans": superkmeans,
            "the same, sq8": partial(superkmeans, quantizer="sq8"),
        }
    heading("20 rounds: time (cost beside Lloyd's)", "data", *sides, "over scikit-learn")
    times = {}
    for name, points in sets.items():
        runs = [
            partial(run, points, datasets.random_seeds(points, K), 20) for run in sides.values()
        ]
        found = dict(zip(sides, measured(points, runs, turns), strict=True))
        cells = [f"{s:.2f} s ({excess(c, found['ours, exact'][1])})" for s, c in found.values()]
        row(name, *cells, f"{found['scikit-learn'][0] / found['ours'][0]:.1f}×")
        times[name] = {side: seconds for side, (seconds, _) in found.items()}
    if chart:
        draw(times, chart)


def long_fits(sets: dict[str, np.ndarray]) -> None:
    title = "100 rounds, or until no point moves"
    heading(title, "data", "ours", "scikit-learn", "ratio", "our cost beside it")
    for name, points in sets.items():
        given = {"init": datasets.random_seeds(points, K), "max_iter": 100}
        runs = [
            partial(spark_ccl.cluster, points, min_gain=0, **given),
            partial(KMeans(K, n_init=1, tol=0, **given).fit, points),
        ]
        (own, fit), (other, model) = in_turns(runs, 3)
        row(
            name,
            f"{own:.2f} s, {fit.iterations} rounds",
            f"{other:.1f} s, {model.n_iter_} rounds",
            f"{other / own:.1f}×",
            excess(fit.cost, datasets.true_cost(points, model.cluster_centers_)),
        )


def with_seeding(sets: dict[str, np.ndarray]) -> None:
    heading("Own seeding, then 20 rounds", "data", "ours", "scikit-learn", "our cost beside it")
    for name, points in sets.items():
        model = KMeans(K, n_init=1, max_iter=20, tol=0, random_state=0)
        runs = [
            lambda p=points: spark_ccl.cluster(p, K, max_iter=20).centers,
            lambda p=points, m=model: m.fit(p).cluster_centers_,
        ]
        own, other = measured(points, runs, 1)
        row(name, f"{own[0]:.2f} s", f"{other[0]:.1f} s", excess(own[1], other[1]))


def draw(times: dict[str, dict[str, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, sides = figure.subplots(), list(next(iter(times.values())))
    colors = ["#0b5cad", "#7fb2e5", "#555555", "#999999", "#c2571a", "#e8b08e"]
    for at, side in enumerate(sides):
        speeds = [each["scikit-learn"] / each[side] for each in times.values()]
        places = np.arange(len(times)) + (at - (len(sides) - 1) / 2) * 0.145
        axes.bar_label(
            axes.bar(places, speeds, 0.135, label=side, color=colors[at]), fmt="%.1f", size=7
        )
    axes.set_xticks(range(len(times)), times)
    axes.set(ylabel="speed, scikit-learn = 1", title="In one process: k = 1000, 20 rounds")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(sides), frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_flag(parser)
    parser.add_argument("--tables", nargs="+", default=["20", "100", "seeding"])
    parser.add_argument("--chart", type=Path, help="a PNG file for the 20-round chart")
    parser.add_argument("--turns", type=int, default=5, help="runs of each side in that table")
    parser.add_argument("--quick", action="store_true", help="with scikit-learn as its only peer")
    given = parser.parse_args()
    print(processor())
    warnings.simplefilter("ignore")
    sets = {n: datasets.load(n, given.data) for n in DATA if datasets.available(n, given.data)}
    for points in sets.values():
        for rounds in (4, 100):
            spark_ccl.cluster(points[:20_000], K, max_iter=rounds)
    if "20" in given.tables:
        short_fits(sets, given.chart, given.turns, not given.quick)
    if "100" in given.tables:
        long_fits(sets)
    if "seeding" in given.tables:
        with_seeding(sets)


if __name__ == "__main__":
    main()
