"""Arithmetic on the driver, among centers alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from spark_ccl.kernels import summing
from spark_ccl.kernels.layout import Sums
from spark_ccl.settings import Settings
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import read_only
from spark_ccl.shard.data.points import all_indices, as_points
from spark_ccl.shard.search.scanner import Scanner, new_lists
from spark_ccl.shard.search.transform import Float32Transform, spacings

T = TypeVar("T")
_FINEST = 1e-6


def by_centers(work: Callable[[slice], T], centers: np.ndarray) -> list[T]:
    """Divide among threads some work that goes once over the centers, and one array like them."""
    return threads.divided(work, len(centers), 4 * centers.shape[1] * threads.PER_VALUE)


def distances_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distance from each row of ``a`` to the same row of ``b``."""
    a, b, distances = read_only(a), read_only(b), np.empty(len(a))
    by_centers(lambda part: summing.row_distances(a[part], b[part], distances[part]), a)
    return distances


def means_of(
    centers: np.ndarray, totals: Sums, offsets: bool, cosine: bool, stride: float = 1.0
) -> np.ndarray:
    """The next centers, from their clusters' sums: see ``kernels.summing.move_centers``."""
    means, given = np.empty(centers.shape), (read_only(centers), totals, offsets, cosine, stride)
    by_centers(lambda part: summing.move_centers(*given, part.start, part.stop, means), means)
    return means


def replaced(centers: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy of the centers, with other values in these rows."""
    copy = np.empty(centers.shape)
    by_centers(lambda part: np.copyto(copy[part], centers[part]), copy)
    copy[rows] = values
    return copy


def cost_of(costs: np.ndarray, cosine: bool) -> float:
    """The cost that users see. Between unit vectors, 1 - cosine is half the squared distance."""
    return max(float(costs.sum()), 0.0) / (2 if cosine else 1)


def within_tol(move: float, settings: Settings) -> bool:
    """Whether a center that moved this far counts as still."""
    return (move**2 / 2 if settings.cosine else move) <= settings.tol


def needs_offsets(peak: float, squared: float) -> bool:
    """Whether plain sums of coordinates up to ``peak`` would blur such a squared distance."""
    return 0 < math.sqrt(squared) < _FINEST * peak


def typical_gap(centers: np.ndarray) -> float:
    """The squared distance from a typical center to the next that differs from it."""
    gaps = np.sort(spacings(centers[:: -(-len(centers) // 3)], centers))
    return float(gaps[(len(gaps) - 1) // 2])


def nearest_among(of: np.ndarray, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``of``, its ``count`` nearest rows of ``among``, and the squared distances.

    They come in the order of their indices, not of their distances.
    """
    points, lists = as_points(of), new_lists(len(of), count)
    scanner = Scanner(
        among, Float32Transform.around(among, points.peak, sparse=False), sparse=False
    )
    scanner.scan(points, all_indices(points), lists, strict=True)
    ids = np.sort(lists.ids, axis=1)
    return ids, scanner.measure_each(points, all_indices(points), ids)


def stable_order(values: np.ndarray) -> np.ndarray:
    """The indices that sort the values, compared to float32's precision.

    The last digits of a sum depend on the partitioning, so they must not decide between near ties.
    """
    fractions, exponents = np.frexp(values)
    rounded = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
    # The 29 bits that rounding cleared take the index, since a plain sort is far the quickest.
    bits, low = (rounded + 0.0).view(np.int64), (1 << 29) - 1
    keys = (bits ^ ((bits >> 63) & (2**63 - 1))) & ~low
    return np.sort(keys | np.arange(len(values))) & low
