"""Relocation: moving centers from where they are least needed into the clusters that gain most.

A center that moves is a *spare*, and the cluster that it splits is its *parent*. The descent,
refinement, balancing and the refilling of empty clusters all do so through a ``Relocator``. They
differ in how they estimate a split's gain and a center's removal cost.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from spark_ccl.fitting.centers import stable_order
from spark_ccl.fitting.graph import AllCenters
from spark_ccl.fitting.workspace import Moves
from spark_ccl.shard.rounds.assign import Totals
from spark_ccl.shard.search.exact import unit_rows

_OFFSET = 0.1
"""How far the halves of a random split start from its center, in cluster radii."""


def choose_moves(
    gains: np.ndarray,
    removal_costs: np.ndarray,
    count: int,
    heirs_of: Callable[[np.ndarray], np.ndarray],
) -> Moves:
    """Up to ``count`` spares, the cheapest to remove first, and as many parents, the best first.

    A negative removal cost marks a center that has no points. Any other spare's points would go to
    its *heir*, so that center cannot become a spare as well.
    """
    parents = stable_order(-gains)[: min(count, len(gains) // 2)]
    parents = parents[gains[parents] > 0]
    if not len(parents):
        return Moves.none()
    order = stable_order(removal_costs)
    is_parent = np.zeros(len(gains), bool)
    is_parent[parents] = True
    order = order[~is_parent[order]][: 2 * len(parents)]
    spares: list[int] = []
    needed: set[int] = set()
    empty = (removal_costs[order] < 0).tolist()
    for j, heir, is_empty in zip(order.tolist(), heirs_of(order).tolist(), empty, strict=True):
        if is_empty:
            spares.append(j)
        elif j not in needed:
            spares.append(j)
            needed.add(heir)
    return Moves(np.array(spares[: len(parents)], np.int64), parents[: len(spares)])


class Relocator:
    def __init__(self, graph: AllCenters, cosine: bool) -> None:
        self._graph, self._cosine = graph, cosine
        self._unfinished = Moves.none()
        self._before: tuple[np.ndarray, float] | None = None

    def choose(
        self, centers: np.ndarray, gains: np.ndarray, removal_costs: np.ndarray, count: int
    ) -> Moves:
        return choose_moves(gains, removal_costs, count, partial(self._graph.heirs, centers))

    def move(
        self, centers: np.ndarray, moves: Moves, halves: np.ndarray, cost: float = np.inf
    ) -> np.ndarray:
        """New centers, with each spare at halves[0] and its parent at halves[1].

        ``cost`` is the one that the move must beat, if it is to be reviewed.
        """
        moved = centers.copy()
        moved[moves.spares], moved[moves.parents] = (
            map(unit_rows, halves) if self._cosine else halves
        )
        if len(moves.spares):
            self._graph.follow(centers, moved, *moves)
        self._unfinished, self._before = moves, (centers, cost)
        return moved

    def after_round(self) -> None:
        """Call this after each round. The spares' points have then found other centers."""
        self._graph.finish_move(*self._unfinished)
        self._unfinished = Moves.none()

    def review(self, cost: float) -> np.ndarray | None:
        """None if the last move has led to a lower ``cost``.

        Otherwise the centers to go back to.
        """
        assert self._before
        (centers, before), self._before = self._before, None
        if cost < before:
            return None
        self._graph.update(centers)
        return centers


def random_halves(
    centers: np.ndarray, totals: Totals, parents: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """(2, len(parents), d): close to each parent, on either side. Rounds then draw them apart."""
    radii = np.sqrt(totals.costs[parents] / totals.weights[parents] / centers.shape[1])
    offsets = _OFFSET * radii[:, None] * random.standard_normal((len(parents), centers.shape[1]))
    return centers[parents] + np.stack([offsets, -offsets])
