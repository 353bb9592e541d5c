"""The filtering algorithm of Kanungo and others, on a kd-tree over dense points.

A node hands down only the centers that can be nearest somewhere in its box. When one is left, the
whole node goes to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic.rows import value_of
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, routine
from spark_ccl.kernels.layout import Codebook, PackedRows

_MARGIN = 1e-11
"""A center is ruled out only if it loses by more than rounding, so ties are decided for each point.
"""


class Tree(NamedTuple):
    """Node 1 is the root, and node c has the children 2c and 2c + 1. The last half are leaves."""

    order: np.ndarray
    """(n,) int32. A node holds the points order[spans[c, 0] : spans[c, 1]]."""
    spans: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    middles: np.ndarray
    """Of the nodes' boxes."""


@routine
def _split(rows: PackedRows, members: np.ndarray, column: int) -> None:
    """Quickselect: put the lower half by this column first."""
    left, right, middle = 0, len(members) - 1, len(members) // 2
    while left < right:
        pivot = value_of(rows, index(members[(left + right) // 2]), column)
        a, b = left, right
        while a <= b:
            while value_of(rows, index(members[a]), column) < pivot:
                a += 1
            while value_of(rows, index(members[b]), column) > pivot:
                b -= 1
            if a <= b:
                members[a], members[b] = members[b], members[a]
                a, b = a + 1, b - 1
        left, right = (a if b < middle else left), (b if middle < a else right)


@kernel
def build(rows: PackedRows, tree: Tree, first: int, end: int) -> None:
    """Find the boxes of the nodes ``first`` to ``end``, and split their points between children."""
    nodes, d = tree.lows.shape
    for node in range(first, end):
        start, stop = tree.spans[node, 0], tree.spans[node, 1]
        members = tree.order[start:stop]
        low, high = tree.lows[node], tree.highs[node]
        for column in range(d):
            low[column], high[column] = np.inf, -np.inf
        for i in members:
            for column in range(d):
                low[column] = min(low[column], value_of(rows, index(i), column))
                high[column] = max(high[column], value_of(rows, index(i), column))
        widest = 0
        for column in range(d):
            tree.middles[node, column] = (low[column] + high[column]) / 2
            if high[column] - low[column] > high[widest] - low[widest]:
                widest = column
        if 2 * node < nodes:
            _split(rows, members, widest)
            middle = start + len(members) // 2
            tree.spans[2 * node, 0], tree.spans[2 * node, 1] = start, middle
            tree.spans[2 * node + 1, 0], tree.spans[2 * node + 1, 1] = middle, stop


@inline
def _squared(a: np.ndarray, i: int, b: np.ndarray, j: int, d: int) -> float:
    squared = 0.0
    for column in range(d):
        squared += (a[np.uint64(i), column] - b[np.uint64(j), column]) ** 2
    return squared


@inline
def _closest(places: np.ndarray, at: int, centers: np.ndarray, given: np.ndarray, d: int) -> int:
    """The center nearest to places[at]. Ties go to the lowest."""
    best, least = index(given[0]), np.inf
    for j in given:
        squared = _squared(places, at, centers, j, d)
        wins = (squared < least) | ((squared == least) & (j < best))
        best, least = index(j) if wins else best, min(squared, least)
    return best


@inline
def _filter(
    tree: Tree, node: int, centers: np.ndarray, given: np.ndarray, kept: np.ndarray, d: int
) -> int:
    """Copy to ``kept`` the ``given`` centers that can be nearest somewhere in the node's box.

    Each is compared with the center nearest to the box's middle, at the corner most in its favour.
    """
    low, high = tree.lows[node], tree.highs[node]
    best = centers[_closest(tree.middles, node, centers, given, d)]
    diagonal, count = _squared(tree.lows, node, tree.highs, node, d), 0
    for j in given:
        theirs = ours = 0.0
        for column in range(d):
            value, below, above = centers[np.uint32(j), column], low[column], high[column]
            corner = above if value > best[column] else below
            theirs += (value - corner) ** 2
            ours += (best[column] - corner) ** 2
        kept[np.uint64(count)] = j
        count += theirs - ours <= _MARGIN * (theirs + diagonal)
    return count


@inline
def _nearest(
    rows: PackedRows, i: int, point: np.ndarray, centers: np.ndarray, given: np.ndarray, d: int
) -> int:
    """The nearest of the ``given`` centers to point i. ``point`` is (1, d) scratch."""
    for column in range(d):
        point[0, column] = value_of(rows, i, column)
    return _closest(point, index(0), centers, given, d)


@inline
def _walk(
    rows: PackedRows,
    centers: np.ndarray,
    tree: Tree,
    root: int,
    stack: np.ndarray,
    counts: np.ndarray,
    point: np.ndarray,
    labels: np.ndarray,
    d: int,
) -> int:
    counts[0] = stack.shape[1]
    node, level, distances = root, 0, 0
    while True:
        kept = stack[level + 1]
        count = _filter(tree, node, centers, stack[level, : counts[level]], kept, d)
        distances += 2 * counts[level]
        if count > 1 and 2 * node < len(tree.spans):
            node, level = 2 * node, level + 1
            counts[level] = count
            continue
        members = tree.order[tree.spans[node, 0] : tree.spans[node, 1]]
        if count == 1:
            for i in members:
                labels[i] = kept[0]
        else:
            distances += count * len(members)
            for i in members:
                labels[i] = _nearest(rows, index(i), point, centers, kept[:count], d)
        while node & 1 and level:
            node, level = node // 2, level - 1
        if not level:
            return distances
        node += 1


@kernel
def filter_tree(
    rows: PackedRows,
    codebook: Codebook,
    tree: Tree,
    root: int,
    stack: np.ndarray,
    counts: np.ndarray,
    point: np.ndarray,
    labels: np.ndarray,
) -> int:
    """Label every point under the node ``root``. Gives the distances computed.

    ``stack`` is (depth + 2, k) int32, with every center in row 0, and ``counts`` as long.
    """
    centers, d = codebook.centers, rows.dimensions
    if d == 2:  # The usual case gets its own copy, whose loops over the columns are unrolled.
        return _walk(rows, centers, tree, root, stack, counts, point, labels, index(2))
    return _walk(rows, centers, tree, root, stack, counts, point, labels, d)


@kernel
def filter_lists(
    rows: PackedRows,
    codebook: Codebook,
    tree: Tree,
    ids: np.ndarray,
    first: int,
    end: int,
    stack: np.ndarray,
    point: np.ndarray,
    stays: np.ndarray,
) -> int:
    """Mark the points whose center is still the nearest of their leaf's candidates.

    The leaves are the nodes ``first`` to ``end``, and a leaf's candidates are those of all its
    points. ``stack`` is (3, k) int32 zeros.
    """
    seen, given, kept = stack[0], stack[1], stack[2]
    distances, d = 0, rows.dimensions
    for node in range(first, end):
        members = tree.order[tree.spans[node, 0] : tree.spans[node, 1]]
        listed = 0
        for i in members:
            for j in ids[i]:
                if seen[j] != node:
                    seen[j], given[listed] = node, j
                    listed += 1
        count = _filter(tree, node, codebook.centers, given[:listed], kept, d)
        distances += 2 * listed + (count > 1) * count * len(members)
        for i in members:
            best = index(kept[0])
            if count > 1:
                best = _nearest(rows, index(i), point, codebook.centers, kept[:count], d)
            stays[i] = best == ids[i, 0]
    return distances
