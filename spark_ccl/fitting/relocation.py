"""Relocation: moving centers from where they are least needed into the clusters that gain most.

A center that moves is a *spare*, and the cluster that it splits is its *parent*. The descent,
refinement, balancing and the refilling of empty clusters all choose their moves here. They
differ in how they estimate a split's gain and a center's removal cost.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spark_ccl.fitting.centers import replaced, stable_order
from spark_ccl.fitting.graph import AllCenters
from spark_ccl.fitting.workspace import Moves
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


def split_at_random(
    graph: AllCenters,
    centers: np.ndarray,
    moves: Moves,
    costs: np.ndarray,
    weights: np.ndarray,
    cosine: bool,
    random: np.random.Generator,
) -> np.ndarray:
    """New centers, with each spare and its parent on either side of the parent's place, and close
    to it. Rounds then draw them apart.
    """
    parents, d = moves.parents, centers.shape[1]
    radii = np.sqrt(costs[parents] / weights[parents] / d)
    offsets = _OFFSET * radii[:, None] * random.standard_normal((len(parents), d))
    halves = np.concatenate([centers[parents] + offsets, centers[parents] - offsets])
    moved = replaced(centers, np.concatenate(moves), unit_rows(halves) if cosine else halves)
    if len(parents):
        graph.follow(centers, moved, moves)
    return moved
