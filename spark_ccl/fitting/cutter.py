"""Learning, while rounds run, how each cluster would best be split and what that would save."""

from __future__ import annotations

import numpy as np

from spark_ccl.shard.assign import Totals
from spark_ccl.shard.cuts import Cuts

_UNITS = 126.9137
"""A direction's largest value. It is no round number, so that none lands on a rounding tie."""


class Cutter:
    """Looks for the best cut across each cluster, by one step of 2-means in each round."""

    def __init__(self, k: int, d: int, random: np.random.Generator) -> None:
        self._random = random
        self._directions, self._levels = np.empty((k, d), np.int8), np.zeros(k)
        self._clusters = np.empty(0, np.int32)
        self._sides: tuple[np.ndarray, ...] = ()
        self.gains = np.zeros(k)
        """What each cluster's last cut would save."""
        self.forget(np.arange(k))

    def forget(self, clusters: np.ndarray) -> None:
        """Start these from a random cut through the center."""
        shape = len(clusters), self._directions.shape[1]
        self._directions[clusters] = self._random.integers(-127, 128, shape, np.int8)
        self._levels[clusters] = self.gains[clusters] = 0

    def cuts(self, clusters: np.ndarray) -> Cuts:
        self._clusters = np.sort(clusters).astype(np.int32)
        return Cuts(self._clusters, self._directions[self._clusters], self._levels[self._clusters])

    def observe(
        self, centers: np.ndarray, totals: Totals, offsets: bool, updated: np.ndarray
    ) -> None:
        """Learn from a round's cuts at ``centers``, and place the next ones for ``updated``."""
        cut, old = self._clusters, centers[self._clusters]
        whole, beyond = totals.weights[cut], totals.cut_weights
        sound = (beyond > 1e-9 * whole) & (beyond < (1 - 1e-9) * whole)
        # The mean offsets from the center on either side.
        first, second = totals.cut_sums.copy(), totals.sums[cut]
        second -= first
        if not offsets:
            first -= beyond[:, None] * old
            second -= (whole - beyond)[:, None] * old
        first /= np.where(sound, beyond, np.inf)[:, None]
        second /= np.where(sound, whole - beyond, np.inf)[:, None]
        across = first - second
        largest = np.maximum(across.max(axis=1, initial=0), -across.min(axis=1, initial=0))
        sound &= largest > 0
        self.gains[:] = 0
        share = beyond / np.where(sound, whole, np.inf)
        self.gains[cut] = share * (whole - beyond) * np.einsum("ij,ij->i", across, across)
        self._sides = old, first, second
        across *= (_UNITS / np.where(sound, largest, 1))[:, None]
        self._directions[cut] = np.rint(across, out=across)
        ahead, behind = (np.einsum("ij,ij->i", side, across) for side in (first, second))
        moved = np.einsum("ij,ij->i", updated[cut] - old, across)
        # Just off the midpoint, where a point of gridded data could lie and rounding would decide.
        self._levels[cut] = 0.5001 * ahead + 0.4999 * behind - moved
        self.forget(cut[~sound])

    def halves(self, parents: np.ndarray) -> np.ndarray:
        """(2, len(parents), d): the means on either side of the last cuts."""
        center, first, second = (
            each[np.searchsorted(self._clusters, parents)] for each in self._sides
        )
        return center + np.stack([first, second])
