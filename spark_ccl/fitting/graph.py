"""The graph of centers: for each center, its *neighbours*, to which its points are likeliest to
move.

In many dimensions a tight cluster is far from every other center, and still takes points from the
diffuse clusters around it. So neighbours are not simply the nearest centers. A center's squared
distance is discounted by a fraction of the squared distance to its own neighbours, which is known
as local scaling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import nearest_among
from spark_ccl.fitting.neighbours import find_neighbours
from spark_ccl.fitting.workspace import Moves
from spark_ccl.kernels.layout import Lists
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.graph import Neighbours
from spark_ccl.shard.search.transform import Float32Transform

_RINGS = ((24, 1), (24, 2), (96, 8))
"""A center's neighbours in rings, the likeliest first, as (how many, rounds to cover them all).

So every round scans the first 24, half of the next 24, and an eighth of the last 96. A point that
finds a better center stays with it, so taking the outer rings in turns finds nearly what scanning
all of them in every round would.
"""
NEIGHBOURS_KEPT = sum(count for count, _ in _RINGS)
"""The neighbours of each center, at a breadth of 1."""
NEIGHBOURS_PER_ROUND = sum(count // period for count, period in _RINGS)
"""How many of them one round scans."""
_UNDISCOUNTED = 9
"""This many nearest centers come first whatever the discounts. The squared distance to the last of
them is the center's local scale.
"""
_DISCOUNT = 0.75


class AllCenters:
    """Stands for the graph in a fit whose scans measure every center.

    It has nothing to maintain.
    """

    def neighbours(self, number: int) -> Neighbours | None:
        """Among which centers points find their two best in round ``number``. None for all."""
        return None

    def heirs(self, centers: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        """For each center that is ``leaving``: the likeliest to take its points."""
        ids = nearest_among(centers[leaving], centers, 2)[0]
        return np.where(ids[:, 0] == leaving, ids[:, 1], ids[:, 0])

    def update(self, centers: np.ndarray) -> None:
        """Find every center's neighbours again, after the centers have moved far."""

    def follow(self, old: np.ndarray, new: np.ndarray, moves: Moves) -> None:
        """Account for a relocation, which took the centers from ``old`` to ``new``."""

    def after_round(self) -> None:
        """Call this after each round, in which any spares' old points have found other centers."""


class Graph(AllCenters):
    def __init__(
        self, engine: Engine, centers: np.ndarray, transform: Float32Transform, breadth: int = 1
    ) -> None:
        """``breadth`` multiplies the size of every ring."""
        self._engine, self._view, self.breadth = engine, transform, breadth
        self._every = np.arange(len(centers))
        self._scales = np.zeros(len(centers), np.float32)
        """Each update measures them for the next. So the first graph has no discounts."""
        self._unfinished = Moves.none()
        """A relocation that no round has followed yet."""
        self.ranked = np.empty((0, 0), np.int32)
        """(k, NEIGHBOURS_KEPT * breadth): each center, then its neighbours, likeliest first."""
        self.update(centers)

    def neighbours(self, number: int) -> Neighbours:
        return Neighbours(self.for_round(number))

    def heirs(self, centers: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        return self.ranked[leaving, 1]

    def update(self, centers: np.ndarray) -> None:
        self._rank(centers, centers, Moves.none(), self._every)

    def follow(self, old: np.ndarray, new: np.ndarray, moves: Moves) -> None:
        # The points that a spare left behind still have its label, and need the centers near its
        # old place. So its row lists those for one round.
        self._scales[moves.spares] = self._scales[moves.parents]
        # Only the centers around the changes can have gained or lost a likely neighbour.
        around = self.ranked[np.concatenate(moves), : NEIGHBOURS_PER_ROUND * self.breadth]
        self._rank(old, new, moves, np.flatnonzero(np.bincount(around.ravel())))

    def after_round(self) -> None:
        (spares, parents), self._unfinished = self._unfinished, Moves.none()
        rows = self.ranked[parents]
        rows[:, 1:] = np.where(rows[:, 1:] == spares[:, None], parents[:, None], rows[:, 1:])
        rows[:, 0] = spares
        self.ranked[spares], self._scales[spares] = rows, self._scales[parents]

    def for_round(self, number: int, turns: int = 1) -> np.ndarray:
        """(k, w): the neighbours that round ``number`` scans, or that ``turns`` rounds from it
        would.
        """
        columns, start = [], 0
        for count, period in _RINGS:
            places = np.arange(count * self.breadth)
            columns.append(start + places[(places - number) % period < turns])
            start += len(places)
        return self.ranked.take(np.concatenate(columns), axis=1)

    def _rank(
        self, places: np.ndarray, centers: np.ndarray, moves: Moves, rows: np.ndarray
    ) -> None:
        """Find the ``centers`` that are the neighbours of these ``rows`` of ``places``.

        Row j begins with center j itself, unless j is a spare.
        """
        # Discounts become prices, which a scan can add. The cap keeps one far center from swamping
        # the digits of them all.
        discounts = _DISCOUNT * np.minimum(self._scales, 4 * np.median(self._scales))
        prices = discounts.max() - discounts
        priced = Centers(centers, self._view, prices.astype(np.float64) / self._view.scale**2)
        self._unfinished, digest = moves, _GraphRows(prices, np.ones(len(centers), bool))
        digest.unmoved[moves.spares] = False
        count = NEIGHBOURS_KEPT * self.breadth
        ranked, self._scales[rows] = find_neighbours(
            self._engine, priced, places, rows, count, digest
        )
        if len(rows) < len(centers):
            self.ranked[rows] = ranked
        else:
            self.ranked = ranked


@dataclass(frozen=True, eq=False)
class _GraphRows:
    """Turns some centers' lists into their rows of the graph, and their new local scales."""

    prices: np.ndarray
    unmoved: np.ndarray
    """(k,) bool"""

    def __call__(self, rows: np.ndarray, lists: Lists) -> tuple[np.ndarray, np.ndarray]:
        ids, priced, unmoved = lists.ids, lists.lower**2, self.unmoved[rows]
        # A list has no lower bound for its first center, which is the cheapest.
        priced[:, 0] = priced.min(axis=1) * np.float32(0.999)
        lacking = unmoved & (ids != rows[:, None]).all(axis=1)
        ids[lacking, -1] = rows[lacking]
        undiscounted = np.maximum(priced - self.prices[ids], 0)
        undiscounted[(ids == rows[:, None]) & unmoved[:, None]] = -1
        scales = np.sort(undiscounted)[:, _UNDISCOUNTED - 1].copy()
        # The bits of positive floats sort as the floats do. The plainly nearest get negative keys,
        # so that they come first, and with each id below its key one sort does it all.
        first = undiscounted.view(np.int32).clip(-1) - 0x7FFFFFFF
        keys = np.where(undiscounted <= scales[:, None], first, priced.view(np.int32))
        return np.sort(keys.astype(np.int64) << 32 | ids).astype(np.int32), scales
