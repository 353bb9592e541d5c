"""The true nearest centers: float16 proposes, and float64 decides.

A full scan names a center for each point, which is then measured from the original values. If no
other center's score is within the rounding error of that, the label is true. For the other points,
every center within the error is measured.
"""

from __future__ import annotations

import torch
from torch import Tensor

from spark_ccl.gpu import card, kernels
from spark_ccl.gpu.images import Codebook, Images
from spark_ccl.gpu.rows import Rows

_BYTES_PER_SCORE = 64
"""What a score takes at worst, when its center has to be measured and ranked."""
_CROWDED = 32
"""If over one center in this many is within the error, float64 products narrow them down first."""


class Search:
    """``prices`` (k,) are added to the squared distances to choose centers, but not reported."""

    def __init__(self, centers: Tensor, prices: Tensor | None = None) -> None:
        self._book = Codebook(centers, None if prices is None else prices - prices.min())

    def __call__(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Labels (n,) int32 and squared distances (n,) float64."""
        labels, squared = self.several(rows, 1)
        return labels[:, 0], squared[:, 0]

    def several(self, rows: Rows, wanted: int) -> tuple[Tensor, Tensor]:
        """Labels and squared distances, each (n, wanted). Of equals, the lowest label is first."""
        book, scratch = self._book, card.scratch_bytes(rows.device)
        labels = torch.empty(len(rows), wanted, dtype=torch.int32, device=rows.device)
        squared = torch.empty_like(labels, dtype=torch.float64)
        step = whole_tiles(scratch // (book.image_bytes + 64))
        few = whole_tiles(scratch // (_BYTES_PER_SCORE * (book.pools + book.d)))
        for start in range(0, len(rows), step):
            part, block = slice(start, start + step), rows[start : start + step]
            images, scores = book.images_of(block), None
            unclear = torch.arange(len(block), device=rows.device)
            if wanted == 1:
                best, runners = (each[: len(block)] for each in book.full_scan(images))
                labels[part, 0], squared[part, 0] = best, block.measure(book.centers, best, unclear)
                scores = squared[part, 0] + book.prices[best]
                unclear = unclear[runners <= book.limits(images, scores)]
            for which in unclear.split(few) if len(unclear) else ():
                known = None if scores is None else scores[which]
                found = self._decided(block, which, images.take(which), wanted, known)
                labels[start + which], squared[start + which] = found
        return labels, squared

    def _decided(
        self, rows: Rows, which: Tensor, images: Images, wanted: int, enough: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """``several`` for some rows. Each has ``wanted`` centers that score at most ``enough``."""
        book, count = self._book, len(which)

        def measured(places: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
            squared = rows.measure(book.centers, ids, which[places])
            return squared, squared + book.prices[ids]

        def worst_of_best(scores: Tensor) -> Tensor:
            ids = scores.topk(wanted, largest=False, sorted=False).indices.flatten()
            return measured(every.repeat_interleave(wanted), ids)[1].view(count, wanted).amax(1)

        every = torch.arange(count, device=rows.device)
        scores = book.pooled_scan(images)[:count, : book.k]
        enough = worst_of_best(scores) if enough is None else enough
        pairs = torch.nonzero(scores <= book.limits(images, enough)[:, None])
        if len(pairs) > count * (2 * wanted + book.k // _CROWDED):
            del pairs
            scores = book.exact_scores(rows.points(which))
            enough = worst_of_best(scores) * (1 + (book.d + 8) * 2.0**-51)
            pairs = torch.nonzero(scores <= enough[:, None])
        del scores
        places, ids = pairs.T.contiguous()
        squared, priced = measured(places, ids)
        order = priced.sort(stable=True).indices
        order = order[places[order].sort(stable=True).indices]
        ranks = torch.arange(wanted, device=rows.device)
        chosen = order[torch.searchsorted(places, every)[:, None] + ranks]
        return ids[chosen].int(), squared[chosen]


def whole_tiles(rows: int) -> int:
    """About this many rows, so that their images need no padding."""
    return max(rows // kernels.PADDING, 1) * kernels.PADDING
