"""Repeat the experiments of Khandelwal and Awekar (ECIR 2017), in one process.

KMT is Elkan alone, and HT is Elkan within static lists. Both sides of a ratio share their seeds,
their kernels and their stopping rule: 50 rounds, or no point moved. Times are those of the rounds.
"""

from __future__ import annotations

import argparse
import tracemalloc
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import spark_ccl
from benchmarks import datasets
from benchmarks.paper_figures import KS, SIZES, TABLE_2, TABLE_3
from benchmarks.tables import heading, row

ROUNDS = 50
PAPERS = ("birch", "covtype-150k", "mnist", "uniform")


class Run(NamedTuple):
    seconds: float
    distances: int
    cost: float

    def beside(self, base: Run) -> str:
        """Speed-up, how many times fewer distances, and the percentage increase in MSE."""
        pim = round(100 * (self.cost / base.cost - 1), 2) + 0.0
        return (
            f"{base.seconds / self.seconds:.2f}, {base.distances / self.distances:.2f}, {pim:.2f}"
        )


class Trials:
    """Runs on one set of points, each made once."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._runs: dict[tuple[Any, ...], Run] = {}

    def seeds(self, k: int, init: str = "random") -> np.ndarray:
        return spark_ccl.cluster(self.points, k, init=init, max_iter=0, ccl="off").centers

    def run(self, k: int, init: str, algorithm: str, ccl: str, size: int | None = None) -> Run:
        key = k, init, algorithm, ccl, size
        if key not in self._runs:
            method = {"algorithm": algorithm, "ccl": ccl, "ccl_size": size}
            seeds = self.seeds(k, init)
            fit = spark_ccl.cluster(self.points, init=seeds, max_iter=ROUNDS, min_gain=0, **method)
            seconds, distances = (sum(r[n] for r in fit.history) for n in ("seconds", "distances"))
            self._runs[key] = Run(seconds, distances, fit.cost)
        return self._runs[key]

    def listed(self, k: int, size: int, init: str = "random", algorithm: str = "elkan") -> str:
        base = self.run(k, init, algorithm, "off")
        return self.run(k, init, algorithm, "static", size).beside(base)


def tables(sets: dict[str, Trials]) -> None:
    for title, columns, reported in (
        ("Table 2: k = 100", {f"k′ = {size}": (100, size) for size in SIZES}, TABLE_2),
        ("Table 3: k′ = 0.4 k", {f"k = {k}": (k, 2 * k // 5) for k in KS}, TABLE_3),
    ):
        heading(title, "data", "seeds", *columns)
        for (name, init), pairs in reported.items():
            if name in sets:
                ours = (sets[name].listed(k, size, init) for k, size in columns.values())
                both = zip(ours, pairs, strict=True)
                row(name, init, *(f"{text}<br>*{s:.2f}, {p:.2f}*" for text, (s, p) in both))


def families(sets: dict[str, Trials]) -> None:
    title = "Each algorithm with static lists against itself alone: k = 100, k′ = 20"
    heading(title, "data", "lloyd", "enhanced", "kdtree")
    for name, trials in sets.items():
        # In hundreds of dimensions a kd-tree rules nothing out, and takes minutes to show it.
        flat = trials.points.shape[1] < 60 and name != "glove"
        cells = [trials.listed(100, 20, algorithm=each) for each in ("lloyd", "enhanced")]
        row(name, *cells, trials.listed(100, 20, algorithm="kdtree") if flat else "not run")


def circles() -> None:
    heading("100 Gaussians on a circle: k = 100, k′ = 40", "radius", "HT against KMT")
    angles = np.arange(100).repeat(1000) * 2 * np.pi / 100
    for radius in range(0, 41, 5):
        noise = np.random.default_rng(radius).normal(0, 0.5, (100_000, 2))
        points = radius * np.column_stack([np.cos(angles), np.sin(angles)]) + noise
        row(radius, Trials(points.astype(np.float32)).listed(100, 40))


def modes(sets: dict[str, Trials]) -> None:
    cases = [(k, size, ccl) for k, size in ((100, 20), (1000, 16)) for ccl in ("static", "dynamic")]
    names = (f"{ccl}, k = {k}, k′ = {size}" for k, size, ccl in cases)
    heading("Static and dynamic lists against KMT", "data", *names)
    for name, trials in sets.items():
        runs = ((trials.run(k, "random", "elkan", ccl, size), k) for k, size, ccl in cases)
        row(name, *(run.beside(trials.run(k, "random", "elkan", "off")) for run, k in runs))


def memory() -> None:
    heading("Peak bytes a point, beyond the points: 100,000 x 54, k = 100", "run", "bytes")
    points = np.random.default_rng(0).random((100_000, 54), np.float32)
    for name, ccl, size in (
        ("KMT", "off", None),
        ("HT, k′ = 40", "static", 40),
        ("k′ = 16", "static", 16),
    ):
        tracemalloc.start()
        spark_ccl.cluster(
            points, init=points[:100], algorithm="elkan", ccl=ccl, ccl_size=size, max_iter=3
        )
        row(name, round(tracemalloc.get_traced_memory()[1] / len(points)))
        tracemalloc.stop()


def observation(sets: dict[str, Trials], path: Path) -> None:
    """By round of plain k-means, the points whose nearest center is among their first k′."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    rounds = (1, 2, 3, 4, 6, 9, 13, 20, 30, 50)
    for axes, (k, size) in zip(
        figure.subplots(1, 2, sharey=True), ((100, 20), (1000, 16)), strict=True
    ):
        for name, trials in sets.items():
            points, centers = trials.points, trials.seeds(k)
            sample = points[::10].astype(float)
            table = (centers**2).sum(axis=1) - 2 * sample @ centers.T
            lists, shares, done = np.argpartition(table, size, axis=1)[:, :size], [], 1
            for number in rounds:
                more = {"max_iter": number - done, "min_gain": 0, "ccl": "exact"}
                fit = spark_ccl.cluster(points, init=centers, **more)
                centers, done = fit.centers, number
                shares.append(100 * (lists == fit.labels[::10, None]).any(axis=1).mean())
            axes.plot(rounds, shares, marker=".", label=name)
        axes.set(title=f"k = {k}, k′ = {size}", xlabel="round")
    figure.axes[0].set_ylabel("nearest center in first list (%)")
    lines = figure.axes[0].lines
    figure.legend(handles=lines, loc="outside lower center", ncols=len(lines), frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_flag(parser)
    parser.add_argument("--plot", type=Path, default=Path("first-lists.png"), help="a PNG to write")
    given = parser.parse_args()
    names = [name for name in (*PAPERS, "glove") if datasets.available(name, given.data)]
    sets = {name: Trials(datasets.load(name, given.data)) for name in names}
    warm = Trials(np.random.default_rng(0).random((9000, 2), np.float32))
    for algorithm in ("elkan", "enhanced", "kdtree"):
        warm.listed(300, 20, algorithm=algorithm)
    warm.run(300, "k-means++", "elkan", "dynamic")
    Trials(np.random.default_rng(0).random((9000, 50), np.float32)).listed(300, 20)
    print("Cells hold: speed-up, ratio of distances, PIM. The paper's speed-up and PIM are italic.")
    tables(sets)
    families(sets)
    circles()
    modes(sets)
    memory()
    observation(sets, given.plot)


if __name__ == "__main__":
    main()
