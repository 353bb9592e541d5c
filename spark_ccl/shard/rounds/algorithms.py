"""How points find their centers in a round. Each value of ``algorithm`` has a class here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spark_ccl.kernels.arithmetic.top_k import LARGEST
from spark_ccl.kernels.layout import Motion
from spark_ccl.shard.arrays import EMPTY_MASK
from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.rounds.renewal import Renewal
from spark_ccl.shard.rounds.work import ShardRound
from spark_ccl.shard.search.kdtree import KdTree, tree_layout
from spark_ccl.shard.shard import Layout


@dataclass(frozen=True)
class Lloyd:
    """A point measures every candidate. The other algorithms change a step or two of this one."""

    name: ClassVar[str] = "lloyd"
    prunes: ClassVar[bool] = False
    size: int
    """Centers in a list. 0 for no lists: a point that searches is scanned."""

    def layout(self, n: int, d: int) -> Layout:
        """The state that it keeps beside lists and labels."""
        return {}

    def start(self, work: ShardRound, renewal: Renewal) -> int:
        """Assign points that have no state. Returns how many were scanned."""
        renewal.scan.first(work)
        self._finish(work)
        return len(work.points)

    def advance(self, work: ShardRound, renewal: Renewal, motion: Motion | None) -> int:
        """Assign points that have the last round's state. Returns how many were scanned.

        Without ``motion`` the old bounds cannot be used, so every point that may move is scanned.
        """
        stays = self._stays(work, renewal)
        if work.size and motion is not None:
            stale = work.search_lists(motion, self.prunes, stays, renewal.safety, renewal.costly)
            if renewal.audit:
                renewal.audit(work)
        else:
            stale = (
                np.flatnonzero(~stays).astype(np.int32) if len(stays) else all_indices(work.points)
            )
        renewal.scan.again(work, stale)
        self._finish(work)
        return len(stale)

    def _stays(self, work: ShardRound, renewal: Renewal) -> np.ndarray:
        """A mask of the points that keep their center without a search. Empty for none."""
        return EMPTY_MASK

    def _finish(self, work: ShardRound) -> None:
        """Update the algorithm's own state for the new lists. The labels are still the old."""


class Elkan(Lloyd):
    """A point measures only the candidates that its bounds allow."""

    name, prunes = "elkan", True


class Enhanced(Lloyd):
    """A point stays if its center came no further away (Fahim and others, 2006)."""

    name = "enhanced"

    def layout(self, n: int, d: int) -> Layout:
        return {"before": ((n,), np.float32)}

    def _stays(self, work: ShardRound, renewal: Renewal) -> np.ndarray:
        now = _own_distances(work, work.points, work.lists.ids)
        stays = now <= work.state["before"]
        work.state["before"][:] = now
        work.distances += len(now)
        return stays if renewal.may_stay else EMPTY_MASK

    def _finish(self, work: ShardRound) -> None:
        ids = work.lists.ids
        moved = np.flatnonzero(ids[:, 0] != work.state["labels"])
        work.state["before"][moved] = _own_distances(work, work.points.take(moved), ids[moved])


def _own_distances(work: ShardRound, points: Points, ids: np.ndarray) -> np.ndarray:
    distances = np.sqrt(work.scanner.measure(points, ids)) * work.centers.transform.scale
    return np.minimum(distances, LARGEST).astype(np.float32)


class TreeFilter(Lloyd):
    """A kd-tree labels whole cells of points (Kanungo and others).

    With candidate lists, the tree only finds the points that keep their center.
    """

    name = "kdtree"

    def layout(self, n: int, d: int) -> Layout:
        return tree_layout(n, d)

    def start(self, work: ShardRound, renewal: Renewal) -> int:
        KdTree(work.points, work.state).build()
        if work.size:
            return super().start(work, renewal)
        return self.advance(work, renewal, None)

    def advance(self, work: ShardRound, renewal: Renewal, motion: Motion | None) -> int:
        if work.size:
            return super().advance(work, renewal, motion)
        labels, tree = work.lists.ids[:, 0], KdTree(work.points, work.state)
        work.distances += tree.assign(work.scanner.codebook, labels)
        return len(labels)

    def _stays(self, work: ShardRound, renewal: Renewal) -> np.ndarray:
        stays, distances = KdTree(work.points, work.state).stays(
            work.scanner.codebook, work.lists.ids
        )
        work.distances += distances
        return stays


ALGORITHMS = {each.name: each for each in (Lloyd, Elkan, Enhanced, TreeFilter)}
