"""Merging small clusters, the cheapest pair first (Ward's rule).

A merge never makes another pair cheaper than both that it replaces. So the cost that was last found
for a cluster is a lower bound, and only the cluster with the least needs to be looked at again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic.rows import squared_distance
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, routine
from spark_ccl.kernels.layout import Codebook, PackedRows


class Merger(NamedTuple):
    """m clusters. ``rows``, ``codebook.centers`` and ``means`` are the same memory."""

    rows: PackedRows
    codebook: Codebook
    means: np.ndarray
    weights: np.ndarray
    fixed: int
    """So many of the first clusters never move, and merge only by taking another's points."""
    toll: float
    """A squared distance that is taken off for each point that goes to a fixed cluster."""
    near: np.ndarray
    """(m, w) int32: the clusters that each may merge with. With none left, it may with any."""
    owners: np.ndarray
    """(m,) int32: the cluster that each went into, or at first itself."""
    members: np.ndarray
    """(m,) int32: each cluster and those that went into it form a ring. At first itself."""
    seen: np.ndarray
    """(m,) int64 zeros: the last search that met each cluster."""


@inline
def _coarse(cost: float) -> float:
    """Scaled and rounded to 24 bits, since a sum's last digits depend on the partitioning."""
    cost *= 2.0**-32
    spread = cost * (2.0**29 + 1.0)
    return spread - (spread - cost)


@inline
def _cost(merger: Merger, a: int, b: int) -> float:
    squared, weights = squared_distance(merger.rows, a, merger.codebook, b), merger.weights
    if b < merger.fixed:
        return weights[a] * (squared - merger.toll)
    return squared * weights[a] * (weights[b] / (weights[a] + weights[b])) if weights[b] else 0.0


@inline
def _cheaper(best: tuple[float, int], merger: Merger, a: int, b: int) -> tuple[float, int]:
    other = _coarse(_cost(merger, a, b)), b
    return other if other < best or best[1] < 0 else best


@routine
def _partner(merger: Merger, a: int, search: int) -> tuple[float, int]:
    """The coarse cost of the cheapest merge for cluster a, and the other cluster in it."""
    owners, best, member = merger.owners, (np.inf, index(-1)), a
    merger.seen[a] = search
    while True:
        for listed in merger.near[member]:
            b = index(listed)
            while owners[b] != b:
                owners[b] = owners[owners[b]]
                b = index(owners[b])
            if merger.seen[b] != search:
                merger.seen[b] = search
                best = _cheaper(best, merger, a, b)
        member = index(merger.members[member])
        if member == a:
            break
    for b in range(len(owners) if best[1] < 0 else 0):
        if owners[b] == b and b != a:
            best = _cheaper(best, merger, a, b)
    return best


@inline
def _sink(heap: np.ndarray, size: int, costs: np.ndarray) -> None:
    """Restore the order of a heap whose top has changed."""
    at, top = 0, heap[0]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        other = min(child + 1, size - 1)
        if (costs[heap[other]], heap[other]) < (costs[heap[child]], heap[child]):
            child = other
        if (costs[top], top) < (costs[heap[child]], heap[child]):
            break
        heap[at], at = heap[child], child
    heap[at] = top


@kernel
def merge(merger: Merger, count: int, heap: np.ndarray, costs: np.ndarray) -> tuple[float, float]:
    """Make ``count`` merges, and return what they add to the cost, and what the last one adds.

    At first ``heap`` has the clusters that are not fixed, rising, and ``costs`` (m,) is all minus
    infinity. A later call goes on with the heap, less one place for each merge.
    """
    means, weights, members = merger.means, merger.weights, merger.members
    size, search, added, last = len(heap), 0, 0.0, 0.0
    while size > len(heap) - count:
        a, search = index(heap[0]), search + 1
        cost, b = _partner(merger, a, search)
        if cost > costs[a]:
            costs[a] = cost
        else:
            last = _cost(merger, a, b)
            added += last
            if b >= merger.fixed:
                share = weights[a] / (weights[a] + weights[b]) if weights[a] else 0.0
                for column in range(means.shape[1]):
                    means[b, column] += share * (means[a, column] - means[b, column])
                weights[b] += weights[a]
                members[a], members[b] = members[b], members[a]
            merger.owners[a], size = b, size - 1
            heap[0] = heap[size]
        _sink(heap, size, costs)
    return added, last
