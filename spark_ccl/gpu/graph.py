"""The graph of centers: for each, the neighbours that its points are measured against.

As on the cores, a center's squared distance is discounted by a fraction of the squared distance to
its own neighbours, so that tight clusters are among the neighbours of the diffuse ones around them.
"""

from __future__ import annotations

import torch
from torch import Tensor

from spark_ccl.gpu import card, kernels
from spark_ccl.gpu.images import Codebook
from spark_ccl.gpu.rows import Rows
from spark_ccl.gpu.search import whole_tiles

WIDTH = 128
"""A center and its neighbours. On tensor cores, fewer would take about as long."""
_POOLS = 2048
"""Only the best of each pool of centers can be a neighbour, which loses about 3% of them."""
_SCALE_RANK = 8
"""The squared distance to a center's neighbour of this rank is its local scale."""
_DISCOUNT = 0.75
_MANY = 1 << 17
"""From about this many centers, comparing all pairs takes longer than several rounds."""
_BLURRED = 2.0**-17
"""Images cannot rank squared distances under this fraction of their own squared length."""


class Graph:
    table: Tensor
    """(k, width) int32: each center, and then its neighbours."""
    heirs: Tensor
    """(k,) Each center's nearest neighbour."""

    def __init__(self, centers: Tensor) -> None:
        self._scales = centers.new_zeros(len(centers))
        self.update(centers)

    def update(self, centers: Tensor) -> None:
        every = torch.arange(len(centers), device=centers.device)
        self._adopt(*nearest_among(centers, centers, self._prices(), own=every))

    def follow(self, centers: Tensor, spares: Tensor, parents: Tensor) -> None:
        """Update the graph after a split.

        Among many centers, only the pairs that have a spare or a parent in them are searched.
        """
        self._scales[spares] = self._scales[parents]
        if len(centers) < _MANY:
            self.update(centers)
            return
        moved, prices, old = torch.cat([spares, parents]), self._prices(), self.table[:, 1:].long()
        known = _squared_to(centers, old).masked_fill_(torch.isin(old, moved), torch.inf)
        new, squared = nearest_among(centers, centers[moved], prices[moved])
        ids, squared = torch.cat([old, moved[new]], 1), torch.cat([known, squared], 1)
        del old, known, new
        best = prices[ids].add_(squared).topk(WIDTH - 1, largest=False, sorted=False).indices
        ids, squared = ids.gather(1, best), squared.gather(1, best)
        ids[moved], squared[moved] = nearest_among(centers[moved], centers, prices, own=moved)
        self._adopt(ids, squared)

    def _prices(self) -> Tensor:
        return -_DISCOUNT * self._scales.clamp(max=4 * self._scales.median())

    def _adopt(self, ids: Tensor, squared: Tensor) -> None:
        self.table = table_of(ids, len(ids))
        closest = squared.topk(min(_SCALE_RANK, ids.shape[1]), largest=False)
        self._scales = closest.values[:, -1].clamp(min=0)
        self.heirs = ids.gather(1, closest.indices[:, :1])[:, 0]


def _squared_to(centers: Tensor, ids: Tensor) -> Tensor:
    """The true squared distance from each center to those in its row of ``ids``."""
    own = torch.arange(len(ids), device=ids.device).repeat_interleave(ids.shape[1])
    return Rows.of(centers).measure(centers, ids.flatten(), own).view_as(ids)


def table_of(neighbours: Tensor, k: int) -> Tensor:
    """Rows for a graph scan among k centers: each center, and then its ``neighbours``."""
    count, listed = neighbours.shape
    width = min(max(1 << (k - 1).bit_length(), 16), WIDTH)
    table = torch.arange(count, dtype=torch.int32, device=neighbours.device)[:, None].repeat(
        1, width
    )
    table[:, 1 : listed + 1] = neighbours
    return table


def nearest_among(
    places: Tensor, centers: Tensor, prices: Tensor | None = None, own: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """About the best WIDTH - 1 centers for each place, and the squared distances without prices.

    If the places are centers, ``own`` has their numbers, and none is listed for itself.
    """
    book, scratch = Codebook(centers, prices, _POOLS), card.scratch_bytes(places.device)
    others = book.k - (own is not None)
    count = min(WIDTH - 1, others)
    ids = torch.empty(len(places), count, dtype=torch.int64, device=places.device)
    scores, lengths = places.new_empty(ids.shape), places.new_empty(len(places))
    step = whole_tiles(scratch // (8 * book.pools + book.image_bytes))
    for start in range(0, len(places), step):
        part, size = slice(start, start + step), min(step, len(places) - start)
        images = book.images_of(Rows.of(places[part]))
        keys = book.pooled_scan(images)[:size]
        if own is not None:
            keys.scatter_(1, own[part, None] % book.pools, torch.inf)
        keys, pools = keys.topk(count, largest=False, sorted=False)
        ids[part], scores[part] = book.members(keys, pools), keys.double() / book.scale**2
        lengths[part] = images.squares[:size]
    squared = scores.sub_(book.prices[ids])
    if count < others:
        blur = (_BLURRED * lengths + book.d * 2.0**-40) / book.scale**2
        crowded = 2 * (squared < blur[:, None]).sum(1) > count
        blurred = torch.nonzero(crowded | (lengths >= kernels.LARGEST_IMAGE**2))[:, 0]
        for some in blurred.split(max(scratch // (16 * book.k), 1)) if len(blurred) else ():
            exact = book.exact_scores(places[some])
            if own is not None:
                exact.scatter_(1, own[some, None], torch.inf)
            best, ids[some] = exact.topk(count, largest=False, sorted=False)
            squared[some] = best - book.prices[ids[some]]
    return ids, squared
