"""The seam of a descent: all that its decisions ask of whatever holds the points and centers.

Above it, ``descent`` sees only vectors of length k. Below it is all arithmetic on points and on
k x d values, so a workspace can divide that among threads, send it to executors, or keep it on a
GPU.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from spark_ccl.shard.info import DataInfo


class Moves(NamedTuple):
    """Center spares[i] leaves its place, to split the cluster of center parents[i]."""

    spares: np.ndarray
    parents: np.ndarray

    def only(self, kept: np.ndarray) -> Moves:
        return Moves(self.spares[kept], self.parents[kept])

    @classmethod
    def none(cls) -> Moves:
        return cls(np.empty(0, np.int64), np.empty(0, np.int64))


class Outcome(NamedTuple):
    """What a round found. The arrays are (k,) float64, and the caller may change them."""

    weights: np.ndarray
    costs: np.ndarray
    """Weighted sums of squared distances, to the centers that the round began with."""
    shifts: np.ndarray
    """The distance from each of those centers to its cluster's mean."""
    work: tuple[int, int, int]
    """For the history: the points that moved, the distances computed, and the points scanned."""
    precise: bool = True
    """False if rounding blurred these figures. The next round's must then be better."""


class Prospects(NamedTuple):
    """What relocating each center would do to the cost, by the last round. Both are (k,)."""

    gains: np.ndarray
    """What splitting the cluster at its cut would save. 0 if it was not cut."""
    removal_costs: np.ndarray
    """What its points would pay more at their second choices."""


class Workspace(Protocol):
    """The points, k centers, each point's label, and each center's neighbours."""

    info: DataInfo

    @property
    def centers(self) -> np.ndarray:
        """(k, d) float64: where the centers are now. Asking may cost a copy."""

    @property
    def heirs(self) -> np.ndarray:
        """(k,) For each center, the neighbour that is likeliest to take its points."""

    def start(self, rough: bool) -> None:
        """Give each point that has no label a first one: its nearest center, or a near one if
        ``rough``. Find the neighbours, if that has not been done.
        """

    def find_neighbours(self) -> None:
        """Find every center's neighbours again, after the centers have moved far."""

    def round(self, number: int, stride: float, hartigan_factors: np.ndarray | None) -> Outcome:
        """Move each point to the best neighbour of its center, and then move the centers.

        Each center goes ``stride`` times the way to its mean. ``hartigan_factors`` is (k, 2)
        float32: a squared distance to center j is multiplied by column 1 for j's own points, and by
        column 0 for all others.
        """

    def round_with_cuts(
        self, number: int, stride: float, hartigan_factors: np.ndarray | None, cut: np.ndarray
    ) -> tuple[Outcome, Prospects]:
        """``round``, which also tries a cut across each of the rising clusters ``cut``.

        A cluster's first cut is random. Each later one is a step of 2-means from the one before.
        """

    def split(self, moves: Moves) -> None:
        """Right after ``round_with_cuts``: put each spare and its parent at the means on either
        side of the parent's cut, and find the neighbours again. The two start from random cuts.

        The next round must offer the spares' old points the centers around their old places.
        """

    def go_back(self) -> None:
        """Return to the centers from just before the last ``split``, with their neighbours.

        Every point gets its nearest center as its label, and every cluster a random cut.
        """
