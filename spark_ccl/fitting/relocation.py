"""Moving centers from where they are least needed into the clusters that would gain most."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.centers import rising
from spark_ccl.fitting.graph import Graph
from spark_ccl.shard.assign import Assign, Explore, Totals
from spark_ccl.shard.cuts import Cuts
from spark_ccl.shard.nearest import unit_rows

_CUT_SHARE = 2
"""Cuts are tried in the costliest clusters, one in this many."""
_MOVED_SHARE = 10
"""At most one center in this many moves at a time."""
_WORTH = 0.5
"""A split must save this share of a spare's utility. The rounds that follow win back the rest."""
_TRIAL = 2
"""Rounds after which a relocation must have lowered the scatter."""
_OFFSET = 0.1
"""How far the halves of a random split start from its center, in cluster radii."""
_UNITS = 126.9137
"""A direction's largest value. It is no round number, so that none lands on a rounding tie."""


def choose_moves(
    gains: np.ndarray, utilities: np.ndarray, count: int, heirs: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``count`` spares, the least useful first, and as many parents, the best first.

    ``heirs`` gives, for some centers, a row of those that would take over their points. These stay,
    unless the spare has no points, which a negative utility says.
    """
    parents = rising(-gains)[: min(count, len(gains) // 2)]
    parents = parents[gains[parents] > 0]
    order = rising(utilities)
    order = order[~np.isin(order, parents)][: 2 * len(parents)]
    spares: list[int] = []
    needed: set[int] = set()
    for j, others in zip(order.tolist(), heirs(order).tolist() if len(order) else [], strict=True):
        if utilities[j] < 0:
            spares.append(j)
        elif j not in needed:
            spares.append(j)
            needed.update(others)
    return np.array(spares[: len(parents)], np.int64), parents[: len(spares)]


def random_halves(
    centers: np.ndarray, totals: Totals, parents: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """(2, len(parents), d): close to each parent, on either side. Rounds then draw them apart."""
    radii = np.sqrt(totals.costs[parents] / totals.weights[parents] / centers.shape[1])
    offsets = _OFFSET * radii[:, None] * random.standard_normal((len(parents), centers.shape[1]))
    return centers[parents] + np.stack([offsets, -offsets])


def split(
    centers: np.ndarray, spares: np.ndarray, parents: np.ndarray, halves: np.ndarray, cosine: bool
) -> np.ndarray:
    """The centers with each spare at halves[0], and its parent at halves[1]."""
    moved = centers.copy()
    moved[spares], moved[parents] = map(unit_rows, halves) if cosine else halves
    return moved


class _Before(NamedTuple):
    """How things stood before the last relocation."""

    number: int
    centers: np.ndarray
    weights: np.ndarray
    scatter: float


class Relocator:
    """Relocates centers after the rounds that are ``due``. A move that does harm is taken back."""

    def __init__(
        self,
        assigner: Assigner,
        graph: Graph,
        cosine: bool,
        due: list[int],
        random: np.random.Generator,
    ) -> None:
        self._assigner, self._graph, self._cosine, self._due = assigner, graph, cosine, due
        self._cutter = _Cutter(assigner.k, assigner.engine.info.dimensions, random)
        self._costs, self._worth = np.empty(0), _WORTH
        self._spares = self._parents = np.empty(0, np.int64)
        self._before: _Before | None = None

    @property
    def busy(self) -> bool:
        return bool(self._due or self._before)

    def kind_of_round(self, number: int) -> Callable[..., Assign]:
        # The first cuts need a round to find their directions. Later ones start from those.
        wanted = number in self._due or (self._due and not self._cutter.gains.any())
        if not (wanted and len(self._costs)):
            return Assign
        costliest = rising(-self._costs)[: len(self._costs) // _CUT_SHARE]
        return partial(Explore, cuts=self._cutter.cuts(costliest))

    def step(
        self,
        number: int,
        centers: np.ndarray,
        totals: Totals,
        updated: np.ndarray,
        scatter: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """After a round at ``centers``: the next centers, and about the weight of each cluster."""
        self._graph.finish_move(self._spares, self._parents)
        self._spares = self._parents = self._spares[:0]
        self._costs, weights = totals.costs.copy(), totals.weights.copy()
        if len(totals.cut_weights):
            self._cutter.observe(centers, totals, self._assigner.view.offsets, updated)
        if (before := self._before) and number >= before.number + _TRIAL:
            self._before = None
            if not scatter < before.scatter:
                return self._taken_back(before)
        if number not in self._due:
            return updated, weights
        gains, utilities = self._cutter.gains, np.where(weights > 0, totals.utilities, -1.0)
        spares, parents = choose_moves(
            gains, utilities, len(gains) // _MOVED_SHARE, lambda js: self._graph.ranked[js, :2]
        )
        worthwhile = gains[parents] > self._worth * utilities[spares]
        if not worthwhile.any():
            self._due = []
            self._graph.update(updated)
            return updated, weights
        self._due = [due for due in self._due if due > number]
        self._before = _Before(number, updated, weights.copy(), scatter)
        spares, parents = self._spares, self._parents = spares[worthwhile], parents[worthwhile]
        moved = split(updated, spares, parents, self._cutter.halves(parents), self._cosine)
        self._cutter.forget(np.concatenate([spares, parents]))
        self._graph.follow(updated, moved, spares, parents)
        for each in (weights, self._costs):
            each[spares] = each[parents] = each[parents] / 2
        return moved, weights

    def _taken_back(self, before: _Before) -> tuple[np.ndarray, np.ndarray]:
        """From here on, only moves that pay at once are made. If those did harm, none are."""
        self._due = self._due[1:] if self._worth < 1 else []
        self._worth = 1.0
        self._cutter.forget(np.arange(len(before.centers)))
        self._assigner.forget_labels()
        self._graph.update(before.centers)
        return before.centers, before.weights


class _Cutter:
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
