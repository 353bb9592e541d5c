"""Merging small clusters, the cheapest pair first (Ward's rule), until k are left."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import nearest_among
from spark_ccl.fitting.neighbours import find_neighbours
from spark_ccl.kernels.layout import Lists, PackedRows
from spark_ccl.kernels.merging import Merger, merge
from spark_ccl.shard.data.points import as_points
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.scanner import plain_codebook
from spark_ccl.shard.search.transform import Float32Transform

_NEIGHBOURS = 8
_ALL_PAIRS = 2_000_000
"""Up to this m x m x d, measuring every pair is quicker than finding each cluster's neighbours."""
_KEPT = 0.55
"""The neighbours are found again once only this fraction of the clusters is left."""
_AT_A_TIME = 1 << 22
"""The merges times d of one call to the kernel, which Ctrl-C has to wait for."""


def merged_down(
    neighbours_of: Callable[[np.ndarray], np.ndarray],
    means: np.ndarray,
    weights: np.ndarray,
    k: int,
    fixed: int = 0,
    toll: float = 0.0,
) -> tuple[np.ndarray, float, float]:
    """k means, what merging added to the cost, and what the last merge added.

    For the arguments, see ``kernels.merging``.
    """
    means, weights, added, last = means.copy(), weights.copy(), 0.0, 0.0
    while (m := len(means)) > k:
        near, wanted, every = np.empty((m, 0), np.int32), k, np.arange(m, dtype=np.int32)
        if (m - fixed) * means.size > _ALL_PAIRS:
            near = neighbours_of(means)
            wanted = max(k, fixed + int(_KEPT * (m - fixed)))
        rows, state = as_points(means).packed, (every.copy(), every.copy(), np.zeros(m, np.int64))
        assert isinstance(rows, PackedRows)
        codebook = plain_codebook(means, sparse=False)
        merger = Merger(rows, codebook, means, weights, fixed, float(toll), near, *state)
        heap, costs, step = (
            every[fixed:].copy(),
            np.full(m, -np.inf),
            _AT_A_TIME // means.shape[1] + 1,
        )
        for left in range(m, wanted, -step):
            merger.seen[:] = 0
            more, last = merge(merger, min(step, left - wanted), heap[: left - fixed], costs)
            added += more
        means, weights = means[merger.owners == every], weights[merger.owners == every]
    return means, added, last


def neighbours(engine: Engine, fixed: int, means: np.ndarray) -> np.ndarray:
    """For each mean that is not fixed: the nearest others like it, and the nearest fixed one."""
    free, count = means[fixed:], min(_NEIGHBOURS + 1, len(means) - fixed)
    centers = Centers(free, Float32Transform.around(free, 0.0, sparse=False))
    (ids,) = find_neighbours(engine, centers, free, np.arange(len(free)), count, _ids, strict=True)
    if fixed:
        ids = np.hstack([fixed + ids, nearest_among(free, means[:fixed], 1)[0]])
    return np.pad(ids, ((fixed, 0), (0, 0)))


def _ids(rows: np.ndarray, lists: Lists) -> tuple[np.ndarray]:
    return (lists.ids,)
