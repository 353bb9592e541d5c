"""The silhouette by squared distance, as MLlib's ``ClusteringEvaluator`` defines it.

A point's mean squared distance to a cluster is its squared distance to the cluster's mean, plus the
cluster's variance. So the nearest other cluster is found by a search with the variances as prices.
Under cosine the points have length 1, and the same holds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spark_ccl.shard.data.points import Points
from spark_ccl.shard.operation import Operation
from spark_ccl.shard.rounds.sums import whole_sums, zero_sums
from spark_ccl.shard.search.exact import NearestCenters
from spark_ccl.shard.search.scanner import plain_codebook
from spark_ccl.shard.shard import Shard

_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class Clusters:
    """``means`` has shape (k, d), and the others (k,)."""

    means: np.ndarray
    variances: np.ndarray
    weights: np.ndarray

    @cached_property
    def filled(self) -> np.ndarray:
        return np.flatnonzero(self.weights > 0)

    @cached_property
    def _search(self) -> NearestCenters:
        return NearestCenters(self.means[self.filled], self.variances[self.filled])

    def own_and_rival(
        self, points: Points, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: its squared distance to its own cluster's mean, that to the mean of the
        nearest other cluster, and that cluster's number.
        """
        found, squared = self._search.several(points, 2)
        found, each = self.filled[found], np.arange(len(points))
        is_first = found[:, 0] == labels
        rival = is_first.astype(np.int64)
        own = squared[each, 1 - rival]
        unlisted = np.flatnonzero(~is_first & (found[:, 1] != labels))
        step = max(_BLOCK_VALUES // points.dimensions, 1)
        for start in range(0, len(unlisted), step):
            some = unlisted[start : start + step]
            own[some] = ((points.dense_rows(some) - self.means[labels[some]]) ** 2).sum(axis=1)
        return own, squared[each, rival], found[each, rival]


def silhouettes(
    to_own: np.ndarray, to_rival: np.ndarray, cluster_weights: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each point's silhouette, from its mean squared distances to two clusters.

    ``to_own`` includes the point's distance of 0 to itself, which is taken out here.
    """
    others = cluster_weights - weights
    alone = others <= 1e-12 * cluster_weights
    to_own = to_own * (cluster_weights / np.where(alone, np.inf, others))
    larger = np.maximum(to_own, to_rival)
    return np.where(alone, 0, to_rival - to_own) / np.where(larger > 0, larger, 1)


class Moments(NamedTuple):
    offsets: np.ndarray
    """The weighted sum of each cluster's points minus its center, shape (k, d)."""
    weights: np.ndarray
    sizes: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True, eq=False)
class SumMoments(Operation[Moments]):
    centers: np.ndarray
    prices: np.ndarray | None

    @property
    def reply_bytes(self) -> int:
        return self.centers.nbytes

    def __call__(self, shard: Shard) -> Moments:
        points, offsets = shard.points, not shard.points.sparse
        labels = NearestCenters(self.centers, self.prices)(points)[0]
        changes = whole_sums(points, plain_codebook(self.centers, points.sparse), labels, offsets)
        totals = changes.add_to(zero_sums(*self.centers.shape))
        if not offsets:
            totals.sums[:] -= totals.weights[:, None] * self.centers
        return Moments(*totals)


class Total(NamedTuple):
    value: float


@dataclass(frozen=True, eq=False)
class SumSilhouettes(Operation[Total]):
    nearest: NearestCenters
    clusters: Clusters

    def __call__(self, shard: Shard) -> Total:
        points, clusters = shard.points, self.clusters
        labels, weights = self.nearest(points)[0], points.weighted(np.ones(len(points)))
        own, other, rivals = clusters.own_and_rival(points, labels)
        to_own, to_rival = own + clusters.variances[labels], other + clusters.variances[rivals]
        values = silhouettes(to_own, to_rival, clusters.weights[labels], weights)
        return Total(float((values * weights).sum()))
