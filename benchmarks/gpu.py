"""Time device="cuda" beside flashlib, from an array on the host to labels on the host.

    pip install '.[gpu]' flashlib scikit-learn pillow
    python -m benchmarks.gpu patches:10000 vectors/tokens.npy:1000,10000 words.npy:65536

Each case is a .npy file or "patches", and the values of k. benchmarks.make_vectors and
benchmarks.gpu_words write such files. A time is the median of the runs after the first. Costs and
labels are judged in float64, on 100,000 of the rows.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

import spark_ccl

Side = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]
FLASHLIB_ROUNDS = 25
JUDGED_ROWS = 100_000
LONG_SECONDS = 10
"""A side is timed three times, or fewer once that has taken this long."""


def patches() -> np.ndarray:
    """A million 16 x 16 patches of scikit-learn's two photographs and their mirror images."""
    from sklearn.datasets import load_sample_images

    pictures = [view for each in load_sample_images().images for view in (each, np.fliplr(each))]
    every = [sliding_window_view(each, (16, 16, 3)).reshape(-1, 768) for each in pictures]
    rows = np.random.default_rng(0).permutation(np.concatenate(every))[:1_000_000].astype("f4")
    rows -= rows[:10_000].mean(axis=0)
    rows /= np.linalg.norm(rows[:10_000], axis=1).mean()
    return rows.astype(np.float16)


def on_card(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    result = spark_ccl.cluster(points, k, device="cuda", progress=False)
    return result.centers, result.labels


def on_cores(points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    result = spark_ccl.cluster(points, k, progress=False)
    return result.centers, result.labels


def flashlib(points: np.ndarray, k: int, rounds: int = FLASHLIB_ROUNDS) -> tuple[np.ndarray, ...]:
    from flashlib import batch_kmeans_Euclid

    found = batch_kmeans_Euclid(torch.from_numpy(points).cuda()[None], k, max_iters=rounds)
    return found[1][0].cpu().numpy(), found[0][0].cpu().numpy()


SIDES: dict[str, Side] = {"cuda": on_card, "flashlib": flashlib, "cpu": on_cores}


def judged(points: np.ndarray, centers: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The mean squared distance to the nearest center, and the fraction of true labels."""
    some = slice(None, None, max(len(points) // JUDGED_ROWS, 1))
    rows, wide = (torch.tensor(each).cuda().double() for each in (points[some], centers))
    squares, blocks = wide.square().sum(1), rows.split(max((1 << 28) // len(wide), 1))
    best = torch.cat([torch.addmm(squares, each, wide.T, alpha=-2).argmin(1) for each in blocks])
    given = torch.tensor(labels[some]).cuda().long()
    least, found = ((rows - wide[ids]).square().sum(1) for ids in (best, given))
    return float(least.mean()), float((found <= least * (1 + 1e-9)).double().mean())


def compare(name: str, points: np.ndarray, k: int, sides: list[str], warm: bool = True) -> None:
    for side in sides:
        if warm:
            flashlib(points, k, 1) if side == "flashlib" else SIDES[side](points, k)
        seconds: list[float] = []
        while len(seconds) < 3 and sum(seconds) < LONG_SECONDS:
            start = time.perf_counter()
            centers, labels = SIDES[side](points, k)
            seconds.append(time.perf_counter() - start)
        cost, true = judged(points, centers, labels)
        print(
            f"{name}, {len(points):,} x {points.shape[1]}, k = {k:,}, {side}: "
            f"{statistics.median(seconds):.3f} s ({min(seconds):.3f} to {max(seconds):.3f}), "
            f"cost {cost:.5g}, {true:.3%} true labels",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="+", metavar="DATA:K[,K]")
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=["cuda", "flashlib"])
    parser.add_argument("--cold", action="store_true", help="time the first run too")
    given = parser.parse_args()
    print(torch.cuda.get_device_name(), flush=True)
    for case in given.cases:
        name, _, ks = case.rpartition(":")
        points = patches() if name == "patches" else np.load(name)
        for k in map(int, ks.split(",")):
            compare(name, points, k, given.sides, warm=not given.cold)


if __name__ == "__main__":
    main()
