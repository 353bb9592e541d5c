"""A shard's half of a round: assign the points, and reply with their sums."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spark_ccl.kernels import tally
from spark_ccl.kernels.layout import Lists, Motion
from spark_ccl.kernels.search import search_lists
from spark_ccl.shard import ledger
from spark_ccl.shard.audit import CAUTIONS, Audit
from spark_ccl.shard.operation import Operation
from spark_ccl.shard.points import Points
from spark_ccl.shard.scanner import Scanner, View, aligned, everyone, new_lists
from spark_ccl.shard.shard import Layout, Shard, State
from spark_ccl.shard.tree import KdTree, tree_layout

NEVER = -1.0
"""The caution of a round that looks at nothing outside the lists."""
_NOBODY = np.empty(0, bool)
_PREPARING = threading.Lock()


@dataclass(frozen=True)
class Method:
    """How points find their centers, for a whole run of rounds."""

    algorithm: str
    size: int
    """Centers in a list. 0 for no lists: a point that searches is scanned."""
    static: bool = False


@dataclass(frozen=True)
class Renewal:
    """Which points one round scans beyond their lists."""

    caution: float = np.inf
    """Infinite: every point that its bounds cannot vouch for. See ``search_lists``."""
    costly: float = np.inf
    """A point this far from its center is trusted to its bounds alone."""
    nearby: bool = False
    """Whether clusters are small beside the gaps between centers."""
    audit: Audit | None = None
    may_stay: bool = False
    """Whether ``enhanced`` may excuse a point whose center came no further away."""
    few: bool = False
    """Whether so few points are in doubt that finding neighbourhoods costs more than it saves."""


class Totals(NamedTuple):
    sums: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray
    costs: np.ndarray
    moved: int
    distances: int
    scanned: int
    fresh: int
    """Points whose earlier label was not known. They count as moved."""
    missed: np.ndarray
    """The audit's estimate, by caution."""
    utilities: np.ndarray
    """What removing each center would cost, if that was asked."""
    labels: list[np.ndarray]
    """Each shard's labels, if they were asked for."""


@dataclass(frozen=True, eq=False)
class Assign(Operation[Totals]):
    centers: np.ndarray
    view: View
    method: Method
    renewal: Renewal
    stamp: int
    previous: int | None = None
    """The stamp of the round that ``motion`` starts from."""
    motion: Motion | None = None
    origin: Assign | None = None
    """For static lists: the first round, from which a shard that lost them makes them again."""
    settle: bool = False
    """Measure the costs afresh, and send no sums. Unless it appraises, no round may follow."""
    appraise: bool = False
    label: bool = False
    _scanners: dict[bool, Scanner] = field(default_factory=dict)

    @property
    def reply_bytes(self) -> int:
        return 0 if self.settle else self.centers.nbytes

    @property
    def work(self) -> int:
        return len(self.centers) if self.previous is None else 0

    def __call__(self, shard: Shard) -> Totals:
        size = self.method.size
        if shard.transient and self.origin is None:
            size = min(size, 2 if self.appraise else 0)
        state = shard.state(self._layout(len(shard.points), size))
        if state.stamp != self.stamp:
            known = state.stamp is not None and state.stamp == self.previous
            state.begin()
            self._advance(shard, state, known, size)
            state.commit(self.stamp)
        return self._reply(shard.points, state)

    def _layout(self, n: int, size: int) -> Layout:
        k, d = self.centers.shape
        layout = {
            "ids": ((n, max(size, 1)), np.int32),
            "lower": ((n, max(size, 1)), np.float32),
            **dict.fromkeys(("upper", "outside", "edge", "age"), ((n,), np.float32)),
            **ledger.ledger_layout(n, k, d),
            "counts": ((4,), np.int64),
            "missed": (CAUTIONS.shape, np.float64),
        }
        if self.method.algorithm == "enhanced":
            layout["before"] = (n,), np.float32
        if self.method.algorithm == "kdtree":
            layout.update(tree_layout(n, d))
        return layout

    def _scanner(self, points: Points) -> Scanner:
        """Made once for all the shards that one process holds."""
        with _PREPARING:
            if points.sparse not in self._scanners:
                self._scanners[points.sparse] = Scanner(self.centers, self.view, points.sparse)
            return self._scanners[points.sparse]

    def _advance(self, shard: Shard, state: State, known: bool, size: int) -> None:
        points, lists = shard.points, lists_of(state)
        scanner, n = self._scanner(points), len(points)
        state["missed"].fill(0)
        if not known:
            ledger.clear(state)
            if self.method.algorithm == "kdtree":
                KdTree(points, state).build()
        if self.method.algorithm == "kdtree" and not size:
            labels = lists.ids[:, 0]
            distances = KdTree(points, state).assign(scanner.frame, labels, ledger.tally_of(state))
            moved = int(np.count_nonzero(labels != state["counted"]))
            state["counted"][:] = labels
            state["counts"][:] = moved, distances, n, 0 if known else n
            return
        if known:
            assert self.motion is not None
            doubtful, distances = self._search(shard, state, self.motion, size, known)
        elif self.origin is not None:
            assert self.origin.motion is not None
            first = self.origin._scanner(points)
            distances = first.scan(points, everyone(points), lists, strict=True)
            doubtful, more = self._search(shard, state, self.origin.motion, size, known)
            distances += more
        else:
            doubtful, distances = everyone(points), 0
        if known and size and self.renewal.nearby and not self.renewal.few:
            distances += scanner.scan_nearby(points, doubtful, lists)
        elif size > 1 and self.settle and not self.appraise:
            # No round follows, so the lists are not worth making.
            winners = new_lists(n, 1)
            distances += scanner.scan(points, doubtful, winners)
            lists.ids[doubtful, 0] = winners.ids[doubtful, 0]
        else:
            distances += scanner.scan(points, doubtful, lists, strict=self.method.static)
        if self.method.algorithm == "enhanced":
            self._remember(points, state, known)
        moved = ledger.post(points, scanner.frame, lists.ids, state)
        state["counts"][:] = moved, distances, len(doubtful), 0 if known else n

    def _search(
        self, shard: Shard, state: State, motion: Motion, size: int, known: bool
    ) -> tuple[np.ndarray, int]:
        """Move points within their lists. Gives those to scan, and the distances computed."""
        points, lists, renewal = shard.points, lists_of(state), self.renewal
        scanner = self._scanner(points)
        stays, distances = self._stays(points, state, size) if known else (_NOBODY, 0)
        if not size:
            searching = np.flatnonzero(~stays).astype(np.int32) if len(stays) else everyone(points)
            return searching, distances
        doubtful = np.empty(len(points) + 1, np.int32)
        doubts, searched = search_lists(
            points.rows,
            scanner.frame,
            motion,
            lists,
            self.method.algorithm == "elkan",
            stays,
            renewal.caution,
            renewal.costly * self.view.scale,
            aligned((1, scanner.width)),
            np.empty(size + 1, np.int32),
            doubtful,
        )
        if renewal.audit:
            state["missed"][:], audited = renewal.audit(shard, scanner, lists)
            distances += audited * scanner.k
        return doubtful[:doubts], distances + searched

    def _stays(self, points: Points, state: State, size: int) -> tuple[np.ndarray, int]:
        """The points that the algorithm excuses from searching, and the distances that took."""
        scanner = self._scanner(points)
        if self.method.algorithm == "kdtree":
            return KdTree(points, state).stays(scanner.frame, state["ids"])
        if self.method.algorithm != "enhanced":
            return _NOBODY, 0
        now = self._own_distances(points, state["ids"])
        stays = now <= state["before"]
        state["before"][:] = now
        return stays if self.renewal.may_stay else _NOBODY, len(points)

    def _remember(self, points: Points, state: State, known: bool) -> None:
        """Keep each point's distance to its center, for the next round of ``enhanced``."""
        if known:
            moved = np.flatnonzero(state["ids"][:, 0] != state["counted"])
            state["before"][moved] = self._own_distances(points.take(moved), state["ids"][moved])
        else:
            state["before"][:] = self._own_distances(points, state["ids"])

    def _own_distances(self, points: Points, ids: np.ndarray) -> np.ndarray:
        squared = self._scanner(points).measure(points, ids)
        return (np.sqrt(squared) * self.view.scale).astype(np.float32)

    def _reply(self, points: Points, state: State) -> Totals:
        sums, k = ledger.tally_of(state), len(self.centers)
        utilities = np.zeros(k if self.appraise else 0)
        if self.settle:
            squared = points.weighted(self._scanner(points).measure(points, state["ids"]))
            costs = np.bincount(state["counted"], squared, k)
            sums = sums._replace(sums=np.empty(0), costs=costs)
        if self.appraise:
            frame = self._scanner(points).frame
            tally.appraise(points.rows, points.weights, frame, lists_of(state), utilities)
        moved, distances, scanned, fresh = state["counts"].tolist()
        labels = [state["counted"].copy()] if self.label else []
        return Totals(*sums, moved, distances, scanned, fresh, state["missed"], utilities, labels)


def lists_of(state: State) -> Lists:
    return Lists(*(state[name] for name in Lists._fields))
