"""The true nearest center of each point, with no state kept about the points."""

from __future__ import annotations

import numpy as np

from spark_ccl.errors import InputError
from spark_ccl.shard.points import Points
from spark_ccl.shard.scanner import Scanner, View

_HEADROOM = 2.0**50
_CHUNK = 1 << 16


class Nearest:
    """Prepares the centers once, for any number of batches."""

    def __init__(self, centers: np.ndarray) -> None:
        self._centers = np.asarray(centers, np.float64)
        self._scanner: Scanner | None = None

    def __call__(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Labels (n,) int32 and squared Euclidean distances (n,) float64."""
        labels, squared = np.empty(len(points), np.int32), np.empty(len(points))
        if len(points) and points.dimensions != self._centers.shape[1]:
            raise InputError(
                f"The rows have {points.dimensions} features but the centers have "
                f"{self._centers.shape[1]}. Use the same features as in the fit."
            )
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            labels[part], squared[part] = self._scanner_for(points).nearest(points[part])
        return labels, squared

    def _scanner_for(self, points: Points) -> Scanner:
        known = self._scanner
        if (
            not known
            or known.sparse != points.sparse
            or points.peak * known.frame.scale > _HEADROOM
        ):
            view = View.around(self._centers, points.peak, points.sparse)
            known = self._scanner = Scanner(self._centers, view, points.sparse)
        return known

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Nearest, (self._centers,)
