"""Clusters of rows that a fit does not read, as when a model takes in new ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.fitting.centers import distances_between
from spark_ccl.kernels.layout import Sums


class Prior(NamedTuple):
    """What is known of the earlier rows of the first m starting centers."""

    weights: np.ndarray
    """(m,) Their weight in each cluster. An infinite weight freezes its center."""
    scatters: np.ndarray
    """(m,) The cost of those rows at that center."""


@dataclass(frozen=True, eq=False)
class Anchors:
    """Each earlier cluster as one weighted point, which stays in its cluster in every round."""

    means: np.ndarray
    weights: np.ndarray
    """0 for a frozen center."""
    frozen: np.ndarray
    """The numbers of the frozen centers."""

    @classmethod
    def of(cls, prior: Prior, centers: np.ndarray, cosine: bool) -> Anchors:
        frozen = np.isinf(prior.weights)
        means, weights = centers[: len(frozen)].copy(), np.where(frozen, 0.0, prior.weights)
        if cosine:
            # The mean of unit rows is as long as their mean cosine with its direction.
            some = weights > 0
            means[some] *= np.maximum(1 - prior.scatters[some] / weights[some], 0)[:, None]
        return cls(means, weights, np.flatnonzero(frozen))

    def added_to(self, totals: Sums, centers: np.ndarray, offsets: bool) -> Sums:
        """A round's totals, with the anchors counted in as points."""
        m = len(self.weights)
        sums, weights, costs = totals.sums.copy(), totals.weights.copy(), totals.costs.copy()
        sums[:m] += self.weights[:, None] * (self.means - centers[:m] if offsets else self.means)
        weights[:m] += self.weights
        costs[:m] += self.weights * distances_between(self.means, centers[:m]) ** 2
        return totals._replace(sums=sums, weights=weights, costs=costs)

    def hold(self, centers: np.ndarray) -> None:
        centers[self.frozen] = self.means[self.frozen]
