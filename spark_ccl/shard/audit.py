"""Measuring, on a sample, what stale lists miss and how cautious a round must be to catch it."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.layout import Lists
from spark_ccl.shard.scanner import Scanner
from spark_ccl.shard.shard import Shard

CAUTIONS = np.array([0.0, *2.0 ** np.arange(-6, 4.1, 0.25), np.inf])
"""The cautions that a round can have. With steps, rounding does not change which is chosen."""


def audit(
    shard: Shard, scanner: Scanner, lists: Lists, share: float, salt: int
) -> tuple[np.ndarray, int]:
    """The cost that lists miss, by the least caution that would find it; and the sample's size."""
    turned = shard.hashes + np.uint64(salt * 0x9E3779B97F4A7C15 % 2**64)
    sample = np.flatnonzero(turned <= np.uint64(min(int(share * 2**64), 2**64 - 1)))
    points = shard.points.take(sample)
    own = scanner.measure(points, lists.ids[sample])
    missed = own - scanner.nearest(points)[1]
    if len(shard.points.weights):
        missed *= shard.points.weights[sample]
    distance = np.sqrt(own) * scanner.frame.scale
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = (lists.edge[sample] - distance) / lists.age[sample]
    needed[np.isnan(needed) | (distance < lists.outside[sample])] = np.inf
    by_caution = np.bincount(np.searchsorted(CAUTIONS, needed), missed, len(CAUTIONS))
    return by_caution / share, len(sample)
