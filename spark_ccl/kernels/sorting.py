"""Sorting points by cluster, so that a center is read once for all its points.

It is a counting sort in three steps, of which threads can divide the first and the last.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.compiler.decorators import index, kernel


@kernel
def count_by_center(which: np.ndarray, ids: np.ndarray, counts: np.ndarray) -> None:
    """Add to ``counts`` (k,) the points ``which``, whose clusters are ids[:, 0]."""
    for i in which:
        counts[np.uint32(ids[np.uint32(i), 0])] += 1


@kernel
def find_places(counts: np.ndarray, turns: np.ndarray, starts: np.ndarray) -> None:
    """Turn each part's counts, (parts, k), into the place of its first point in each cluster.

    Clusters follow each other in the order of ``turns``, and turn t begins at starts[t].
    """
    place = 0
    for turn in range(len(turns)):
        starts[turn], j = place, np.uint32(turns[turn])
        for part in range(len(counts)):
            counts[part, j], place = place, place + counts[part, j]
    starts[len(turns)] = place


@kernel
def place_by_center(
    which: np.ndarray, ids: np.ndarray, places: np.ndarray, ordered: np.ndarray
) -> None:
    for i in which:
        j = np.uint32(ids[np.uint32(i), 0])
        ordered[np.uint32(places[j])] = i
        places[j] += 1


@kernel
def tour(graph: np.ndarray, waiting: np.ndarray, turns: np.ndarray) -> None:
    """An order of all k clusters, in which most are a neighbour of the one before.

    Their own neighbours are then mostly in the cache. ``waiting`` is (k,) bool, all true.
    """
    own = passed = index(0)
    for turn in range(len(turns)):
        turns[turn], waiting[own] = own, False
        while passed < len(turns) - 1 and not waiting[passed]:
            passed += 1
        near, own = graph[own], passed
        for j in near:
            if waiting[np.uint32(j)]:
                own = index(j)
                break
