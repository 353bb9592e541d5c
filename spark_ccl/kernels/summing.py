"""Sums by cluster, and true distances from points to their centers."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.arithmetic.rows import (
    add_offset,
    add_row,
    fetch_row,
    square_of,
    squared_distance,
    weight_of,
)
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, kernel_with_reordering
from spark_ccl.kernels.layout import Codebook, KernelRows, Lists, Sums

_AHEAD = 6
_COLLAPSE = 1e-6
"""A running sum that falls to this fraction of its peak has lost most of its digits to rounding."""
_ROUNDING = 1e-14
_NEAR_HALF = 0.49713
"""Added before rounding down, in place of 0.5. A mean of data on a grid can lie exactly midway
between two steps, where its last digit, and so the partitioning, would decide.
"""


@kernel
def list_moves(
    labels: np.ndarray,
    former: np.ndarray,
    recounted: np.ndarray,
    first: int,
    stop: int,
    moves: np.ndarray,
) -> int:
    """List how the points ``first`` to ``stop`` changed clusters, and count the rows of ``moves``.

    A row is a cluster, and 2 * i if point i left it or 2 * i + 1 if it joined. A ``recounted``
    cluster, (k,) bool or empty, is joined by all its points and left by none.
    """
    count = np.uint64(0)
    for i in range(max(first, 0), stop):
        old, new = former[i], labels[i]
        if old != new and old >= 0 and not (len(recounted) and recounted[old]):
            moves[count, 0], moves[count, 1] = old, 2 * i
            count += np.uint64(1)
        if old != new or (len(recounted) and recounted[np.uint32(new)]):
            moves[count, 0], moves[count, 1] = new, 2 * i + 1
            count += np.uint64(1)
    return index(count)


@kernel
def add_moves(
    rows: KernelRows,
    weights: np.ndarray,
    codebook: Codebook,
    moves: np.ndarray,
    order: np.ndarray,
    slots: np.ndarray,
    offsets: bool,
    totals: Sums,
) -> None:
    """Carry out the rows ``order`` of what ``list_moves`` gave.

    Cluster j is row slots[j] of the totals. With ``offsets``, sums are of points less their center.
    """
    last = len(order) - 1
    for at in range(len(order)):
        simd.prefetch(moves, 2 * index(order[min(at + 2 * _AHEAD, last)]))
        fetch_row(rows, index(moves[np.uint32(order[min(at + _AHEAD, last)]), 1] >> 1))
        j, code = index(moves[np.uint32(order[at]), 0]), index(moves[np.uint32(order[at]), 1])
        i, sign, slot = code >> 1, 2.0 * (code & 1) - 1.0, index(slots[j])
        weight = sign * weight_of(weights, i)
        if offsets:
            center, row = codebook.centers[j : j + 1], totals.sums[slot : slot + 1]
            add_offset(rows, i, weight, center, row, index(0))
        else:
            add_row(rows, i, weight, totals.sums, slot)
        totals.weights[slot] += weight
        totals.sizes[slot] += sign
        totals.costs[slot] += weight * squared_distance(rows, i, codebook, j)


@kernel
def add_into(part: Sums, clusters: np.ndarray, totals: Sums) -> None:
    """Add row r of ``part`` to row clusters[r] of the totals."""
    for r in range(len(clusters)):
        j = index(clusters[r])
        source, target = part.sums[r], totals.sums[j]
        for column in range(len(source)):
            target[column] += source[column]
        totals.weights[j] += part.weights[r]
        totals.sizes[j] += part.sizes[r]
        totals.costs[j] += part.costs[r]


@kernel
def measure(
    rows: KernelRows, which: np.ndarray, codebook: Codebook, ids: np.ndarray, squared: np.ndarray
) -> None:
    """squared[r, at] is from point which[r] to center ids[r, at], in float64."""
    for r in range(len(which)):
        for at in range(squared.shape[1]):
            squared[r, at] = squared_distance(rows, index(which[r]), codebook, index(ids[r, at]))


@kernel
def measure_margins(
    rows: KernelRows, codebook: Codebook, lists: Lists, start: int, stop: int, margins: np.ndarray
) -> None:
    """What each of these points would pay more at its best rival, exactly."""
    for i in range(start, stop):
        first = 1
        for at in range(2, lists.ids.shape[1]):
            first = at if lists.lower[i, at] < lists.lower[i, first] else first
        second = squared_distance(rows, i, codebook, index(lists.ids[i, first]))
        reach = np.sqrt(second) * codebook.scale
        for at in range(1, lists.ids.shape[1]):
            if at != first and lists.lower[i, at] < reach:
                second = min(second, squared_distance(rows, i, codebook, index(lists.ids[i, at])))
                reach = np.sqrt(second) * codebook.scale
        margins[i] = second - squared_distance(rows, i, codebook, index(lists.ids[i, 0]))


@kernel
def clear(clusters: np.ndarray, totals: Sums, past: np.ndarray, first: int, stop: int) -> None:
    """Zero those of the rows ``first`` to ``stop`` that ``clusters`` (k,) bool marks."""
    for j in range(first, stop):
        if clusters[j]:
            for column in range(totals.sums.shape[1]):
                totals.sums[j, column] = 0.0
            totals.weights[j] = totals.sizes[j] = totals.costs[j] = 0.0
            past[j, 0] = past[j, 1] = past[j, 2] = 0.0


@kernel_with_reordering
def restate_costs(
    centers: np.ndarray,
    totals: Sums,
    past: np.ndarray,
    moved: bool,
    first: int,
    stop: int,
    collapsed: np.ndarray,
) -> int:
    """Keep running sums and their ``past`` in step: (k, 3) scatters, peak weights and peak costs.

    A scatter does not depend on the center. So if the centers have ``moved``, the costs are taken
    from the scatters, and otherwise the reverse. Marks in ``collapsed`` the clusters whose sums
    have lost too many digits, and counts them.
    """
    count = 0
    for j in range(first, stop):
        center, sums, off_mean, square = centers[j], totals.sums[j], 0.0, 0.0
        if totals.sizes[j] == 0.0:
            # What its last points left behind is rounding.
            for column in range(len(sums)):
                sums[column] = 0.0
            totals.weights[j] = totals.costs[j] = past[j, 0] = past[j, 1] = past[j, 2] = 0.0
        weight = totals.weights[j]
        if weight > 0.0:
            for column in range(len(sums)):
                off_mean += (sums[column] - weight * center[column]) ** 2
                square += center[column] ** 2
            off_mean /= weight
        if moved:
            totals.costs[j] = past[j, 0] + off_mean
        else:
            past[j, 0] = totals.costs[j] - off_mean
        past[j, 1], past[j, 2] = max(past[j, 1], weight), max(past[j, 2], totals.costs[j])
        # A cluster of identical rows never costs more than the rounding of their mean. Its cost
        # falling to 0 is no loss of digits.
        mattered = past[j, 2] > _ROUNDING**2 * weight * square
        lost_cost = mattered and totals.costs[j] < _COLLAPSE * past[j, 2]
        collapsed[j] = lost_cost or weight < _COLLAPSE * past[j, 1]
        count += collapsed[j]
    return count


@inline
def _normalise(row: np.ndarray) -> bool:
    """False if the row has no direction."""
    square = 0.0
    for column in range(len(row)):
        square += row[column] ** 2
    length = np.sqrt(square)
    for column in range(len(row)):
        row[column] /= length
    return square > 1e-28


@kernel_with_reordering
def move_centers(
    centers: np.ndarray,
    totals: Sums,
    offsets: bool,
    unit: bool,
    stride: float,
    first: int,
    stop: int,
    moved: np.ndarray,
) -> None:
    """Move each center ``stride`` times the way to its cluster's mean, or direction if ``unit``.

    With ``offsets`` the sums are of points less their center. A cluster with no weight or no
    direction keeps its center. So does one that costs nothing, whose mean could only be off by
    rounding.
    """
    for j in range(first, stop):
        old, new, sums, weight = centers[j], moved[j], totals.sums[j], totals.weights[j]
        moves = weight > 0.0 and totals.costs[j] != 0.0
        if moves:
            for column in range(len(new)):
                new[column] = sums[column] / weight
            if offsets:
                for column in range(len(new)):
                    new[column] += old[column]
            moves = not unit or _normalise(new)
        if moves and stride != 1.0:
            for column in range(len(new)):
                new[column] += (stride - 1.0) * (new[column] - old[column])
            moves = not unit or _normalise(new)
        if not moves:
            for column in range(len(new)):
                new[column] = old[column]


@kernel
def round_rows(centers: np.ndarray, steps: np.ndarray) -> None:
    """Round row j to multiples of steps[j], a power of two. A step of 0 leaves it as it is."""
    for j in range(len(centers)):
        if steps[j] > 0.0:
            row, step, units = centers[j], steps[j], 1.0 / steps[j]
            for column in range(len(row)):
                row[column] = np.floor(row[column] * units + _NEAR_HALF) * step


@kernel_with_reordering
def spacings(probes: np.ndarray, centers: np.ndarray, least: np.ndarray) -> None:
    """Lower least[p] to the squared distance from probes[p] to any center that differs from it."""
    for j in range(len(centers)):
        for p in range(len(probes)):
            squared = 0.0
            for column in range(centers.shape[1]):
                squared += (probes[p, column] - centers[j, column]) ** 2
            if 0.0 < squared < least[p]:
                least[p] = squared


@kernel_with_reordering
def row_distances(a: np.ndarray, b: np.ndarray, distances: np.ndarray) -> None:
    for j in range(len(a)):
        squared = 0.0
        for column in range(a.shape[1]):
            squared += (a[j, column] - b[j, column]) ** 2
        distances[j] = np.sqrt(squared)


@kernel
def square_lengths(centers: np.ndarray, squares: np.ndarray) -> None:
    """The centers' squared lengths, summed in column order.

    A sparse row sums the squares of the columns that it has in the same order, so that subtracting
    one sum from the other can give exactly 0.
    """
    for j in range(len(centers)):
        square = 0.0
        for value in centers[j]:
            square += value * value
        squares[j] = square


@kernel
def row_squares(rows: KernelRows, squares: np.ndarray) -> None:
    """The points' squared lengths."""
    for i in range(len(squares)):
        squares[i] = square_of(rows, i)
