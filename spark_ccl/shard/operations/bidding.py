"""A shard's half of balancing: saying at what price each cluster's points would leave it.

A point's margin is how much more it would pay, price included, at its second choice.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.shard.data.points import Points
from spark_ccl.shard.operation import Operation
from spark_ccl.shard.rounds.passes import Counts
from spark_ccl.shard.rounds.relabel import Relabel
from spark_ccl.shard.rounds.sums import SumChanges, totals_by_label
from spark_ccl.shard.rounds.work import ShardRound
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.shard import Shard

_PER_OCTAVE, _LOWEST = 2, -24
EDGES = np.append(0, 2.0 ** (_LOWEST + np.arange(64) / _PER_OCTAVE))
"""The edges of the bins of margins, in an operation's ``unit``. The last bin has no upper limit."""
_LISTED = 6
_AT_A_TIME = 1 << 15


def _binned(points: Points, labels: np.ndarray, margins: np.ndarray, k: int) -> np.ndarray:
    """(k, bins): the weight of each cluster's points by their margin."""
    bins = len(EDGES) - 1
    with np.errstate(divide="ignore"):
        places = (np.log2(margins) - _LOWEST) * _PER_OCTAVE + 1
    places = places.clip(0, bins - 1).astype(np.int64) + labels.astype(np.int64) * bins
    weights = points.weights if len(points.weights) else None
    return np.bincount(places, weights, k * bins).astype(np.float64).reshape(k, bins)


class Bids(NamedTuple):
    changes: SumChanges
    counts: Counts
    removal_costs: np.ndarray
    margins: np.ndarray
    """(k, bins): each cluster's weight by margin."""


@dataclass(frozen=True, eq=False)
class PricedRound(Relabel[Bids]):
    unit: float

    def _reply(self, work: ShardRound, counts: Counts) -> Bids:
        margins = self._margins(work)
        binned = _binned(work.points, work.state["labels"], margins / self.unit, work.scanner.k)
        return Bids(self._changes(work), counts, self._removal_costs(work, margins), binned)


class Auctioned(NamedTuple):
    """The fields of ``Measured``, and the margins as in ``Bids``."""

    weights: np.ndarray
    sizes: np.ndarray
    costs: np.ndarray
    labels: tuple[np.ndarray, ...]
    counts: Counts
    margins: np.ndarray


@dataclass(frozen=True, eq=False)
class Auction(Operation[Auctioned]):
    """The true labels for fixed centers, under prices that only rise from one call to the next.

    Each point keeps its few cheapest centers with their squared distances, and a *floor*: what the
    dearest of them cost when they were listed. Since prices only rise, no center outside the list
    can ever cost less than the floor, so a point is searched again only when its choice reaches
    that.
    """

    centers: Centers
    stamp: int
    """The same for all the calls of one auction, so that they use the same lists."""
    unit: float
    label: bool
    regions: np.ndarray | None = None
    """(k,) a group number for each center, or -1. For a point in a group, the margin is then to the
    cheapest center outside that group.
    """

    @property
    def reply_bytes(self) -> int:
        return 8 * len(EDGES) * len(self.centers.values)

    def __call__(self, shard: Shard) -> Auctioned:
        points, prices = shard.points, self.centers.prices
        assert prices is not None
        n, k = len(points), len(prices)
        shape = n, min(_LISTED, k)
        state = shard.state(
            {"ids": (shape, np.int32), "squared": (shape, np.float64), "floor": ((n,), np.float64)}
        )
        ids, squared, floor = state["ids"], state["squared"], state["floor"]
        known = state.stamp == self.stamp
        state.begin()
        stale = np.arange(n, dtype=np.int32)
        if known:
            first, second = _two_cheapest(ids, squared, prices)
            stale = stale[(first >= floor) | (second > floor)]
            stale = stale[floor[stale] < np.inf]
        if len(stale):
            search = self.centers.search(points.sparse)
            ids[stale], squared[stale] = search(points, stale, shape[1])
            floor[stale] = squared[stale, -1] + prices[ids[stale, -1]] if k > _LISTED else np.inf
        first, second = _two_cheapest(ids, squared, prices)
        state.commit(self.stamp)
        labels = ids[:, 0].copy()
        if self.regions is not None:
            inside = np.flatnonzero(self.regions[labels] >= 0).astype(np.int32)
            others, theirs = self.regions < 0, self.regions[ids[inside]]
            outside = Centers(self.centers.values[others], self.centers.transform, prices[others])
            found, distances = outside.search(points.sparse)(points, inside)
            listed = np.where(
                theirs != theirs[:, :1], squared[inside] + prices[ids[inside]], np.inf
            )
            exits = np.minimum(listed.min(axis=1), (distances + prices[others][found])[:, 0])
            second[inside] = np.maximum(exits, first[inside])
        return Auctioned(
            *totals_by_label(points, labels, squared[:, 0], k),
            labels=(labels,) if self.label else (),
            counts=Counts(distances=len(stale) * k, scanned=len(stale)),
            margins=_binned(points, labels, (second - first) / self.unit, k),
        )


def _two_cheapest(
    ids: np.ndarray, squared: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bring each list's cheapest center to its front. Returns the costs of the cheapest two."""
    first, second = np.empty(len(ids)), np.empty(len(ids))
    for start in range(0, len(ids), _AT_A_TIME):
        part = slice(start, start + _AT_A_TIME)
        some, theirs = ids[part], squared[part]
        priced = (theirs + prices.take(some)).T.copy()
        first[part], second[part] = priced[0], priced[1:].min(axis=0)
        beaten = np.flatnonzero(second[part] <= first[part])
        order = np.lexsort((some[beaten], priced.T[beaten]))
        some[beaten] = np.take_along_axis(some[beaten], order, 1)
        theirs[beaten] = np.take_along_axis(theirs[beaten], order, 1)
        cheapest = np.take_along_axis(priced.T[beaten], order[:, :2], 1)
        first[start + beaten], second[start + beaten] = cheapest.T
    return first, second
