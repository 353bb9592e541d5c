"""Improving a few seeds on the driver, by clustering the candidates' cells in the points' place.

With a small k, one misplaced center is several percent of the cost, and merging is greedy. There
are then so few cells that a local search on them takes a millisecond, and no pass over the points.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.layout import PackedRows
from spark_ccl.kernels.swapping import Search, improve
from spark_ccl.shard.data.points import as_points
from spark_ccl.shard.search.scanner import plain_codebook

_MOST_VALUES = 1 << 17
_MOST_SEEDS = 32
_MOST_TRIALS, _PATIENCE = 200, 20


def polished(
    means: np.ndarray,
    weights: np.ndarray,
    seeds: np.ndarray,
    cost: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Better seeds for these weighted means, and their cost. ``cost`` is the given seeds'."""
    m, k, rows = len(means), len(seeds), as_points(means).packed
    if not 1 < k <= _MOST_SEEDS or means.size > _MOST_VALUES or not cost > 0:
        return seeds, cost
    assert isinstance(rows, PackedRows)

    def search(centers: np.ndarray) -> Search:
        scratch = np.zeros(m, np.int64), np.empty((m, k)), np.empty_like(centers), np.empty(k)
        codebook = plain_codebook(centers, sparse=False)
        return Search(rows, weights, codebook, centers, *scratch, np.ones(k, bool))

    best = search(seeds.copy())
    return best.centers, improve(best, search(seeds.copy()), random.random(_MOST_TRIALS), _PATIENCE)
