"""Seeds drawn in batches, each by squared distance to the batches before it.

After a batch, a point is measured only against the new seeds around its own. So seeding takes a few
passes over the points at any k, and leaves each with a first label.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from spark_ccl.gpu import graph
from spark_ccl.gpu.clusters import Clusters, Scanner
from spark_ccl.gpu.rows import Rows
from spark_ccl.gpu.search import Search

_ROUGH = (1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
"""If a descent will relocate the seeds: the fraction of them that is drawn after each batch."""
_GROWTH = 0.1
"""Otherwise each batch adds this fraction."""


def seeds(
    rows: Rows, k: int, given: Tensor | None, init: str | None, rough: bool, random: torch.Generator
) -> tuple[Tensor, Tensor]:
    """k centers that begin with ``given``, and for each point a near one.

    There are fewer if the points run out. No two that were drawn are the same.
    """
    scanner, drawer = Scanner(rows), Drawer(rows, random)
    centers = drawer.draw(rows.weights, 1) if given is None else drawer.admit(given)
    labels = torch.zeros(len(rows), dtype=torch.int32, device=rows.device)
    if given is not None:
        labels = Search(centers)(rows)[0]
    while (had := len(centers)) < k:
        clusters, squared = Clusters(rows, labels, had), torch.empty_like(rows.weights)
        squared[clusters.order] = rows.measure(centers, clusters.sorted_labels, clusters.order)
        wanted = min(_batch(had, k, init, rough), len(rows))
        new = drawer.draw(rows.weights * (squared > 0 if init == "random" else squared), wanted)
        if not drawer.has_drawn:
            break
        centers = torch.cat([centers, new])
        if 2 * len(new) < wanted:
            # Most were copies. A copy of a seed must find that very seed, or it may be drawn again.
            labels = Search(centers)(rows)[0]
            continue
        near = torch.arange(len(new), device=rows.device).expand(had, -1)
        if len(new) >= graph.WIDTH:
            near = graph.nearest_among(centers[:had], new)[0]
        labels = scanner(clusters, centers, graph.table_of(near + had, k)).labels
    return centers, labels


def _batch(had: int, k: int, init: str | None, rough: bool) -> int:
    if init == "k-means++":
        return 1
    if rough or init == "random":
        return next(count for part in _ROUGH if (count := math.ceil(part * k) - had) > 0)
    return min(max(int(_GROWTH * had), 1), k - had)


class Drawer:
    """Draws points, and never the same values twice."""

    def __init__(self, rows: Rows, random: torch.Generator) -> None:
        self._rows, self._random = rows, random
        self._odd = torch.randint(1 << 62, (rows.d,), generator=random, device=rows.device) * 2 + 1
        self._taken = self._odd[:0]
        self._spent = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
        self.has_drawn = False
        """Whether the last draw found any row to try, be it only a copy."""

    def admit(self, centers: Tensor) -> Tensor:
        self._taken = torch.cat([self._taken, self._hashes(centers)])
        return centers

    def draw(self, masses: Tensor, wanted: int) -> Tensor:
        """Up to ``wanted`` new points, drawn in proportion to ``masses``."""
        clocks = torch.empty_like(masses).exponential_(generator=self._random).clamp_(min=1e-30)
        speeds = (masses / clocks).masked_fill_(self._spent, 0)
        speeds, which = speeds.topk(min(wanted + wanted // 8 + 8, len(masses)))
        which = which[speeds > 0]
        self.has_drawn = len(which) > 0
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
