"""Sorting points by cluster, so that a thread can take all of a cluster's points at once."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from spark_ccl.kernels import sorting
from spark_ccl.shard import threads


def by_cluster(
    which: np.ndarray, ids: np.ndarray, k: int, turns: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The points ``which`` in the order of ids[:, 0], and where each of the k clusters starts.

    ``turns`` (k,) int32 puts the clusters in another order, which the starts then follow too.
    """
    parts = threads.parts(len(which), 3, least=2 * k)
    counts, numbers = np.zeros((len(parts), k), np.int32), range(len(parts))
    starts, ordered = np.empty(k + 1, np.int64), np.empty_like(which)
    threads.each(lambda at: sorting.count_by_center(which[parts[at]], ids, counts[at]), numbers)
    sorting.find_places(counts, np.arange(k, dtype=np.int32) if turns is None else turns, starts)
    threads.each(
        lambda at: sorting.place_by_center(which[parts[at]], ids, counts[at], ordered), numbers
    )
    return ordered, starts


def by_whole_clusters(
    work: Callable[[slice], None], starts: np.ndarray, nanoseconds: float
) -> None:
    """Divide work among runs of clusters with about as many points, each of which takes so long."""
    middles = [part.start for part in threads.parts(int(starts[-1]), nanoseconds)[1:]]
    cuts = sorted({0, *np.searchsorted(starts, middles).tolist(), len(starts) - 1})
    threads.each(work, [slice(*pair) for pair in pairwise(cuts)])
