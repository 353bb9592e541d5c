"""Arithmetic on the driver, among centers alone."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels import tally
from spark_ccl.kernels.layout import DenseRows, Tally
from spark_ccl.shard.assign import Totals
from spark_ccl.shard.points import NOTHING, Points, assembled, frozen
from spark_ccl.shard.scanner import Scanner, View, everyone, new_lists


def as_points(centers: np.ndarray) -> Points:
    peak = max(float(centers.max()), -float(centers.min()))
    return assembled(DenseRows(centers, NOTHING), NOTHING, centers.shape[1], peak)


def distances_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Row by row."""
    distances = np.empty(len(a))
    tally.row_distances(frozen(a), frozen(b), distances)
    return distances


def means_of(centers: np.ndarray, totals: Tally | Totals, unit: bool) -> np.ndarray:
    """Where the clusters of these centers have theirs next."""
    means = np.empty(centers.shape)
    sums = Tally(*(frozen(getattr(totals, name)) for name in Tally._fields))
    tally.move_centers(frozen(centers), sums, unit, means)
    return means


def neighbours(of: np.ndarray, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row, its ``count`` nearest in rising order of index, and their squared distances."""
    points, lists = as_points(of), new_lists(len(of), count)
    scanner = Scanner(among, View.around(among, points.peak, sparse=False), sparse=False)
    scanner.scan(points, everyone(points), lists, strict=True)
    ids = np.sort(lists.ids, axis=1)
    columns = [scanner.measure(points, ids[:, [at]]) for at in range(count)]
    return ids, np.column_stack(columns)
