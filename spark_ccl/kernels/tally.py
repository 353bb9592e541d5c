"""Sums by cluster, and true distances from points to their centers."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.compiling import index, inline, kernel, summing
from spark_ccl.kernels.layout import Frame, Lists, Rows, Tally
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
        old, new = index(counted[i]), index(ids[i, 0])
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
        squared[i] = squared_distance(rows, i, frame, index(ids[i, 0]))


@kernel
def add_rows(rows: Rows, weights: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(labels)):
        add_row(rows, i, weight_of(weights, i), sums, index(labels[i]))


@kernel
def recount(
    rows: Rows,
    weights: np.ndarray,
    frame: Frame,
    counted: np.ndarray,
    chosen: np.ndarray,
    tally: Tally,
) -> None:
    """Count the points of the chosen clusters (k,) again, into a tally that is zero there."""
    for i in range(len(counted)):
        if chosen[counted[i]]:
            count_point(rows, weights, i, frame, tally, index(counted[i]), 1.0)


@kernel
def appraise(
    rows: Rows, weights: np.ndarray, frame: Frame, lists: Lists, utilities: np.ndarray
) -> None:
    """Add up what each cluster's points would pay more if they went to their best rival."""
    for i in range(len(lists.ids)):
        first = 1
        for at in range(2, lists.ids.shape[1]):
            first = at if lists.lower[i, at] < lists.lower[i, first] else first
        second = squared_distance(rows, i, frame, index(lists.ids[i, first]))
        reach = np.sqrt(second) * frame.scale
        for at in range(1, lists.ids.shape[1]):
            if at != first and lists.lower[i, at] < reach:
                second = min(second, squared_distance(rows, i, frame, index(lists.ids[i, at])))
                reach = np.sqrt(second) * frame.scale
        own = index(lists.ids[i, 0])
        utilities[own] += weight_of(weights, i) * (second - squared_distance(rows, i, frame, own))


@summing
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


@summing
def move_centers(centers: np.ndarray, tally: Tally, unit: bool, moved: np.ndarray) -> None:
    """Each cluster's mean, or its direction if ``unit``.

    A cluster with no weight or no direction keeps its center. So does one that costs nothing,
    whose mean could only be off by rounding.
    """
    for j in range(len(centers)):
        divisor = tally.weights[j]
        if unit and divisor > 0.0:
            square = 0.0
            for column in range(centers.shape[1]):
                square += (tally.sums[j, column] / divisor) ** 2
            divisor *= np.sqrt(square) if square > 1e-28 else 0.0
        moves = divisor > 0.0 and tally.costs[j] != 0.0
        for column in range(centers.shape[1]):
            moved[j, column] = tally.sums[j, column] / divisor if moves else centers[j, column]


@summing
def spacing(centers: np.ndarray, j: int) -> float:
    """The squared distance from center j to the nearest that differs from it."""
    least = np.inf
    for other in range(len(centers)):
        squared = 0.0
        for column in range(centers.shape[1]):
            squared += (centers[j, column] - centers[other, column]) ** 2
        if 0.0 < squared < least:
            least = squared
    return least


@summing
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
