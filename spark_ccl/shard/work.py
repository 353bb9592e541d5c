"""What the steps of a round share: the centers, and one shard's points and state."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spark_ccl.kernels.layout import Lists, Motion
from spark_ccl.kernels.search import search_lists
from spark_ccl.shard.nearest import ExactSearch
from spark_ccl.shard.prepared import Prepared
from spark_ccl.shard.scanner import Scanner, View, aligned
from spark_ccl.shard.shard import Shard, State

NEVER = -1.0
"""The safety factor of a round that looks at nothing outside the lists."""
NOBODY = np.empty(0, bool)
_UNKNOWN_MARGIN = 1e190


@dataclass(frozen=True, eq=False)
class Centers:
    """The centers of one round. They are prepared once for all the shards on a machine."""

    values: np.ndarray
    view: View
    prices: np.ndarray | None = None
    prepared: Prepared = field(default_factory=Prepared)
    _searches: dict[bool, ExactSearch] = field(default_factory=dict)

    def search(self, sparse: bool) -> ExactSearch:
        scanner = self.prepared.once(
            f"scanner-{sparse}", lambda: Scanner(self.values, self.view, sparse, self.prices)
        )
        return self._searches.setdefault(sparse, ExactSearch(scanner))

    def __reduce__(self) -> tuple[Any, ...]:
        return Centers, (self.values, self.view, self.prices, self.prepared)


class Work:
    """One round on one shard, with a count of the distances that it has computed."""

    def __init__(self, shard: Shard, state: State, centers: Centers, size: int) -> None:
        self.shard, self.points, self.state, self.centers = shard, shard.points, state, centers
        self.exact = centers.search(self.points.sparse)
        self.scanner = self.exact.scanner
        self.size = size
        """Centers in a list. With 0, the lists hold only each point's own center."""
        self.lists = lists_of(state)
        self.distances = 0

    def search_lists(
        self, motion: Motion, prune: bool, stays: np.ndarray, safety: float, costly: float
    ) -> np.ndarray:
        """Move points within their lists, and give the stale ones: see ``kernels.search``."""
        stale = np.empty(len(self.points) + 1, np.int32)
        count, distances = search_lists(
            self.points.packed,
            self.scanner.frame,
            motion,
            self.lists,
            prune,
            stays,
            safety,
            costly * self.centers.view.scale,
            aligned((1, self.scanner.width)),
            np.empty(self.size + 1, np.int32),
            stale,
        )
        self.distances += distances
        return stale[:count]

    def margins(self) -> np.ndarray:
        """From lists that were just made: each point's second squared distance, less its first."""
        bounds = self.lists.upper, self.lists.lower[:, 1]
        first, second = (each.astype(np.float64) / self.centers.view.scale for each in bounds)
        # With no bounds, the point is too far out for float32, and must keep its center.
        return np.where(first < np.inf, np.maximum(second**2 - first**2, 0), _UNKNOWN_MARGIN)


def lists_of(state: State) -> Lists:
    return Lists(*(state[name] for name in Lists._fields))
