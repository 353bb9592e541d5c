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
_BLURRED = 2.0**-17
"""Images cannot rank squared distances under this fraction of their own squared length."""


class Graph:
    def __init__(self, centers: Tensor) -> None:
        self.scales = centers.new_zeros(len(centers))
        self.update(centers)

    def update(self, centers: Tensor) -> None:
        discounts = _DISCOUNT * self.scales.clamp(max=4 * self.scales.median())
        ids, squared = nearest_among(centers, centers, -discounts, are_centers=True)
        self.table = table_of(ids, len(centers))
        closest = squared.topk(min(_SCALE_RANK, ids.shape[1]), largest=False)
        self.scales = closest.values[:, -1].clamp(min=0)
        self.heirs = ids.gather(1, closest.indices[:, :1])[:, 0]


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
    places: Tensor, centers: Tensor, prices: Tensor | None = None, are_centers: bool = False
) -> tuple[Tensor, Tensor]:
    """About the best WIDTH - 1 centers for each place, and the squared distances without prices.

    If the places ``are_centers``, none is listed for itself.
    """
    book, scratch = Codebook(centers, prices, _POOLS), card.scratch_bytes(places.device)
    count = min(WIDTH - 1, book.k - are_centers)
    ids = torch.empty(len(places), count, dtype=torch.int64, device=places.device)
    scores, lengths = places.new_empty(ids.shape), places.new_empty(len(places))
    every = torch.arange(len(places), device=places.device)
    step = whole_tiles(scratch // (8 * book.pools + book.image_bytes))
    for start in range(0, len(places), step):
        part, own = slice(start, start + step), every[start : start + step]
        images = book.images_of(Rows.of(places[part]))
        keys = book.pooled_scan(images)[: len(own)]
        if are_centers:
            keys.scatter_(1, own[:, None] % book.pools, torch.inf)
        keys, pools = keys.topk(count, largest=False, sorted=False)
        ids[part], scores[part] = book.members(keys, pools), keys.double() / book.scale**2
        lengths[part] = images.squares[: len(own)]
    squared = scores.sub_(book.prices[ids])
    if count < book.k - are_centers:
        blur = (_BLURRED * lengths + book.d * 2.0**-40) / book.scale**2
        crowded = 2 * (squared < blur[:, None]).sum(1) > count
        blurred = every[crowded | (lengths >= kernels.LARGEST_IMAGE**2)]
        for own in blurred.split(max(scratch // (16 * book.k), 1)) if len(blurred) else ():
            exact = book.exact_scores(places[own])
            if are_centers:
                exact.scatter_(1, own[:, None], torch.inf)
            best, ids[own] = exact.topk(count, largest=False, sorted=False)
            squared[own] = best - book.prices[ids[own]]
    return ids, squared
