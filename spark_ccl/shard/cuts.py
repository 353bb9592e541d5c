"""Trying a cut across some clusters, to learn what splitting each would save."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_ccl.kernels import cutting
from spark_ccl.kernels.layout import PackedRows
from spark_ccl.shard.scanner import aligned, by_cluster, everyone
from spark_ccl.shard.work import Work


@dataclass(frozen=True, eq=False)
class Cuts:
    """A point x of clusters[c] is beyond its cut if (x - center) · directions[c] > levels[c]."""

    clusters: np.ndarray
    """(m,) int32"""
    directions: np.ndarray
    """(m, d) int8"""
    levels: np.ndarray
    """(m,) float64"""

    def __call__(self, work: Work) -> tuple[np.ndarray, np.ndarray]:
        """The sum and weight of the points beyond each cut. Sums are of the view's kind."""
        points, scanner, (m, d) = work.points, work.scanner, self.directions.shape
        assert isinstance(points.packed, PackedRows)
        directions = aligned((m, scanner.width))
        directions[:, :d] = self.directions
        sums, weights = np.zeros((m, d)), np.zeros(m)
        cutting.cut_clusters(
            points.packed,
            points.weights,
            *by_cluster(everyone(points), work.lists.ids, scanner.k),
            self.clusters,
            scanner.frame,
            directions,
            self.levels * scanner.frame.scale,
            work.centers.view.offsets,
            aligned((1, scanner.width)),
            sums,
            weights,
        )
        return sums, weights
