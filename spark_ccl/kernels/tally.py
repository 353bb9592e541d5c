"""Sums by cluster, and true distances from points to their centers."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.compiling import inline, kernel
from spark_ccl.kernels.layout import Frame, Rows, Tally
from spark_ccl.kernels.rows import add_row, squared_distance, weight_of


@inline
def count_point(
    rows: Rows, weights: np.ndarray, i: int, frame: Frame, tally: Tally, j: int, sign: float
) -> None:
    weight = sign * weight_of(weights, i)
    add_row(rows, i, weight, tally.sums, j)
    tally.weights[j] += weight
    tally.sizes[j] += sign
    tally.costs[j] += weight * squared_distance(rows, i, frame, j)


@kernel
def count_moves(
    rows: Rows,
    weights: np.ndarray,
    frame: Frame,
    ids: np.ndarray,
    counted: np.ndarray,
    tally: Tally,
) -> int:
    """Bring the tally, which has point i in cluster counted[i] (-1: none), up to ids[i, 0]."""
    moved = 0
    for i in range(len(counted)):
        old, new = np.int64(counted[i]), np.int64(ids[i, 0])
        if old != new:
            if old >= 0:
                count_point(rows, weights, i, frame, tally, old, -1.0)
            count_point(rows, weights, i, frame, tally, new, 1.0)
            counted[i] = new
            moved += 1
    return moved


@kernel
def measure(rows: Rows, frame: Frame, ids: np.ndarray, squared: np.ndarray) -> None:
    """The float64 squared distance from each point to center ids[i, 0]."""
    for i in range(len(squared)):
        squared[i] = squared_distance(rows, i, frame, np.int64(ids[i, 0]))


@kernel
def shift_costs(centers: np.ndarray, tally: Tally, sign: float) -> None:
    """Add or remove the part of each cost that comes from the center being off the mean.

    What is left does not depend on the center, so it carries over to the next round's.
    """
    for j in range(len(centers)):
        weight = tally.weights[j]
        if weight > 0.0:
            squared = 0.0
            for column in range(centers.shape[1]):
                squared += (tally.sums[j, column] - weight * centers[j, column]) ** 2
            tally.costs[j] += sign * squared / weight


@kernel
def row_distances(a: np.ndarray, b: np.ndarray, distances: np.ndarray) -> None:
    for j in range(len(a)):
        squared = 0.0
        for column in range(a.shape[1]):
            squared += (a[j, column] - b[j, column]) ** 2
        distances[j] = np.sqrt(squared)


@kernel
def square_lengths(centers: np.ndarray, squares: np.ndarray) -> None:
    """Summed in column order, as a sparse row sums its share, so that the two can cancel to 0."""
    for j in range(len(centers)):
        square = 0.0
        for value in centers[j]:
            square += np.float64(value) * np.float64(value)
        squares[j] = square
