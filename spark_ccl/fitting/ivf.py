"""Grouping the centers into about √k cells, as the coarse level of an inverted file (IVF)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np

from spark_ccl.shard import threads
from spark_ccl.shard.data.points import Points, all_indices, as_points
from spark_ccl.shard.rounds.sums import whole_sums, zero_sums
from spark_ccl.shard.search.ivf import InvertedFile
from spark_ccl.shard.search.scanner import Scanner
from spark_ccl.shard.search.transform import Float32Transform


def inverted_file(centers: np.ndarray, transform: Float32Transform, pool: int) -> InvertedFile:
    """About √k cells. Each one's pool has its own centers, and the ``pool`` nearest to its mean."""
    means = cell_means(centers, transform)
    table = Scanner(centers, transform, False).table(as_points(means))[:, : len(centers)]
    cells = table.argmin(axis=0)

    def pools(part: slice) -> list[np.ndarray]:
        return [cell_pool(table[at], pool, cells == at) for at in range(part.start, part.stop)]

    found = threads.divided(pools, len(means), 10 * len(centers))
    return InvertedFile(means, tuple(chain.from_iterable(found)))


@dataclass(frozen=True, eq=False)
class Regions:
    """About √k regions of the space, numbered so that near ones have near numbers."""

    means: np.ndarray
    transform: Float32Transform

    @classmethod
    def around(cls, centers: np.ndarray, transform: Float32Transform) -> Regions:
        return cls(_in_order(cell_means(centers, transform)), transform)

    def __call__(self, points: Points) -> np.ndarray:
        return Scanner(self.means, self.transform, points.sparse).labels(
            points, all_indices(points)
        )


def _in_order(means: np.ndarray) -> np.ndarray:
    """The means in an order that keeps near ones together: halved along their main
    axis, and so on.
    """
    if len(means) < 3:
        return means
    offsets = means - means.mean(axis=0)
    axis = np.linalg.svd(offsets, full_matrices=False)[2][0]
    halves = np.array_split(means[np.argsort(offsets @ axis)], 2)
    return np.concatenate([_in_order(half) for half in halves])


def cell_means(centers: np.ndarray, transform: Float32Transform) -> np.ndarray:
    """The means of about √k cells, from two rounds of k-means on the centers."""
    points, means = as_points(centers), centers[:: math.isqrt(len(centers))].copy()
    for _ in range(2):
        scanner = Scanner(means, transform, False)
        labels = scanner.labels(points, all_indices(points))
        sums = whole_sums(points, scanner.codebook, labels, True).add_to(zero_sums(*means.shape))
        means = means + sums.sums / np.maximum(sums.sizes, 1)[:, None]
    return means


def cell_pool(squared: np.ndarray, size: int, members: np.ndarray) -> np.ndarray:
    """A cell's ``members`` (k,) bool, and the ``size`` centers whose ``squared``
    distance is least.
    """
    last = min(size, len(squared)) - 1
    members[np.flatnonzero(squared <= np.partition(squared, last)[last])[: 2 * size]] = True
    return np.flatnonzero(members).astype(np.int32)
