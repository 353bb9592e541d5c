"""Seeds drawn in batches, each by squared distance to the batches before it.

After a batch, a point is measured only against the new seeds around its own. So seeding takes a few
passes over the points at any k, and leaves each with a first label.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from spark_ccl.fitting.seeding.merging import merged_down
from spark_ccl.fitting.seeding.missed_groups import MissedGroupCheck
from spark_ccl.gpu import graph
from spark_ccl.gpu.clusters import Clusters, Scanner
from spark_ccl.gpu.copying import to_card, to_host
from spark_ccl.gpu.rows import Rows, unit
from spark_ccl.gpu.search import Search
from spark_ccl.shard.info import DataInfo

_ROUGH = (1 / 128, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)
"""If a descent will relocate the seeds: the fraction of them that is drawn after each batch."""
_GROWTH = 0.1
"""Otherwise each batch adds this fraction."""
_EXTRA_VALUES = 1 << 20
"""If the extra seeds of a mending would have more values than this, it draws fewer, down to k / 4.
"""
_AUDITED = 2048
_PARTNERS = 8
"""A cluster may merge with this many of its nearest."""
_MOST_STEPS, _WORTHWHILE = 12, 0.005
"""Mending goes on while a step gains this fraction of the cost."""


class Seeding:
    """Some ``centers``, which begin with those ``given``, and in ``labels`` a near one for each
    point. No two centers that were drawn are the same.
    """

    def __init__(
        self, rows: Rows, info: DataInfo, given: Tensor | None, random: torch.Generator
    ) -> None:
        self._rows, self._scanner, self._random = rows, Scanner(rows), random
        self._audited = torch.arange(0, len(rows), len(rows) // _AUDITED + 1, device=rows.device)
        self._sample = rows[self._audited]
        self.missed = MissedGroupCheck(info)
        self.is_lost = False
        """Whether points miss their nearest seeds by so much that they must search them all."""
        self.labels = torch.zeros(len(rows), dtype=torch.int32, device=rows.device)
        if given is None:
            self.centers = _Drawer(rows, rows.weights.new_empty(0, rows.d), random)(rows.weights, 1)
        else:
            self.centers, self.labels = given, Search(given)(rows)[0]

    def grow(self, k: int, init: str | None, rough: bool) -> None:
        """Add seeds until there are k, or the points run out."""
        rows, draw = self._rows, _Drawer(self._rows, self.centers, self._random)
        while (had := len(self.centers)) < k:
            clusters, squared = Clusters(rows, self.labels, had), torch.empty_like(rows.weights)
            found = rows.measure(self.centers, clusters.sorted_labels, clusters.order)
            squared[clusters.order] = found
            masses = rows.weights * (squared > 0 if init == "random" else squared)
            far = masses.where(squared > self.missed.far, 0)
            self.missed.observe(had, *torch.stack([masses.sum(), far.sum()]).tolist())
            wanted = min(_batch(had, k, init, rough), len(rows))
            new = draw(masses, wanted)
            if draw.is_exhausted:
                return
            self.centers = torch.cat([self.centers, new])
            # If most were copies, each must find the very seed that it copies, to lose its mass.
            if self.is_lost or 2 * len(new) < wanted:
                self.labels = Search(self.centers)(rows)[0]
                continue
            near = torch.arange(len(new), device=rows.device).expand(had, -1)
            if len(new) >= graph.WIDTH:
                near = graph.nearest_among(self.centers[:had], new)[0]
            table = graph.table_of(near + had, k)
            self.labels = self._scanner(clusters, self.centers, table).labels

    def audit(self, centers: Tensor, labels: Tensor, least: float) -> None:
        """Take these centers, and set ``is_lost`` if true labels would leave under the fraction
        ``least`` of the cost.

        Groups that are all about equally far apart give a search among neighbours no direction.
        """
        sample, search = self._sample, Search(centers)
        excess = least * sample.measure(centers, labels[self._audited]) - search(sample)[1]
        self.is_lost = bool((excess * sample.weights).sum() > 0)
        self.centers, self.labels = centers, search(self._rows)[0] if self.is_lost else labels

    def coverage(self) -> float:
        """The sample's share of the cost on points whose second choice is a neighbour of their
        first.
        """
        if len(self.centers) <= graph.WIDTH:
            return 1.0
        choices, squared = Search(self.centers).several(self._sample, 2)
        firsts, costs = choices[:, 0].long(), self._sample.weights * squared[:, 0]
        near, _ = graph.nearest_among(self.centers[firsts], self.centers, own=firsts)
        covered = (near == choices[:, 1:]).any(1)
        return float(((costs * covered).sum() / costs.sum()).nan_to_num(1))

    def mend(self, cosine: bool, thorough: bool) -> None:
        """Draw too many seeds, and merge their clusters down again, for as long as that pays.

        A few batches miss groups of skewed data, and spend seeds on points that could share one.
        Unless it is ``thorough``, a large mending takes one step: relocation is the cheaper way.
        """
        rows, k, cost = self._rows, len(self.centers), math.inf
        extra = min(3 * k // 2 + 192, max(_EXTRA_VALUES // rows.d, k // 4))
        for _ in range(_MOST_STEPS if thorough or extra * rows.d <= _EXTRA_VALUES else 1):
            before, kept = cost, (self.centers, self.labels)
            self.grow(k + extra, None, rough=True)
            if len(self.centers) == k:
                return
            # A far point's nearest seed is seldom a neighbour of its earlier one.
            labels = self.labels if self.is_lost else Search(self.centers)(rows)[0]
            sums = Clusters(rows, labels, len(self.centers)).sums(self.centers)
            steps = (sums.offsets / sums.weights[:, None]).nan_to_num(0)
            scatter = (sums.costs - sums.weights * steps.square().sum(1)).clamp(min=0).sum()
            cells = self.centers + steps
            means, added, _ = merged_down(
                self._neighbours, to_host(cells), to_host(sums.weights), k
            )
            if not (cost := float(scatter) + added) < before:
                self.centers, self.labels = kept
                return
            centers = to_card(means, rows.device)
            self.centers = unit(centers) if cosine else centers
            self.labels = Search(self.centers)(Rows.of(cells))[0][labels]
            if cost > (1 - _WORTHWHILE) * before:
                return

    def _neighbours(self, means: np.ndarray) -> np.ndarray:
        rows = Rows.of(to_card(means, self._rows.device))
        return to_host(Search(rows.values).several(rows, min(_PARTNERS + 1, len(means)))[0])


def _batch(had: int, k: int, init: str | None, rough: bool) -> int:
    if init == "k-means++":
        return 1
    if rough or init == "random":
        return next(count for part in _ROUGH if (count := math.ceil(part * k) - had) > 0)
    return min(max(int(_GROWTH * had), 1), k - had)


class _Drawer:
    """Draws points that differ from the ``centers``, and from all that it drew before."""

    def __init__(self, rows: Rows, centers: Tensor, random: torch.Generator) -> None:
        self._rows, self._random = rows, random
        self._odd = torch.randint(1 << 62, (rows.d,), generator=random, device=rows.device) * 2 + 1
        self._taken = self._hashes(centers)
        self._spent = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
        self.is_exhausted = False
        """Whether the last draw found no row to try, not even a copy."""

    def __call__(self, masses: Tensor, wanted: int) -> Tensor:
        """Up to ``wanted`` new points, drawn in proportion to ``masses``."""
        clocks = torch.empty_like(masses).exponential_(generator=self._random).clamp_(min=1e-30)
        speeds = (masses / clocks).masked_fill_(self._spent, 0)
        speeds, which = speeds.topk(min(wanted + wanted // 8 + 8, len(masses)))
        which = which[speeds > 0]
        self.is_exhausted = not len(which)
        hashes = self._hashes(self._rows.points(which))
        # In a stable sort, each copy comes right after an earlier one.
        ordered, order = torch.cat([self._taken, hashes]).sort(stable=True)
        is_copy = torch.zeros_like(ordered, dtype=torch.bool)
        is_copy[order[1:]] = ordered[1:] == ordered[:-1]
        is_copy = is_copy[len(self._taken) :]
        new = torch.nonzero(~is_copy)[:wanted, 0]
        self._spent[which] = is_copy.index_fill(0, new, True)
        self._taken = torch.cat([self._taken, hashes[new]])
        return self._rows.points(which[new])

    def _hashes(self, points: Tensor) -> Tensor:
        bits = (points + 0.0).view(torch.int64)  # Adding 0 turns -0 into 0.
        bits = (bits ^ (bits >> 32)) * self._odd
        return ((bits ^ (bits >> 29)) * self._odd).sum(1)
