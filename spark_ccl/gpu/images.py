"""Scoring points against all centers on tensor cores, and how far those scores can be trusted.

An *image* is a point less an origin, scaled, clamped and rounded to float16. Clamping brings no two
points further apart, so it cannot hide a near center.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from spark_ccl.gpu import kernels
from spark_ccl.gpu.rows import Rows
from spark_ccl.shard.arrays import rounded_up

_PROBES = 512
"""The origin and the scale are those of about this many centers."""
_HIGHEST_PRICE, _NEVER = 1e30, 1e37


class Images(NamedTuple):
    """Each array is padded with zeros to a multiple of ``kernels.PADDING`` rows."""

    values: Tensor
    squares: Tensor
    """The squared lengths."""
    errors: Tensor
    """The squared distance by which rounding moved each."""

    def take(self, which: Tensor) -> Images:
        padded = torch.nn.functional.pad(which, (0, -len(which) % kernels.PADDING))
        return Images(*(each[padded] for each in self))


class Codebook:
    """The centers and their images. A center's *score* is its squared distance plus its price.

    With ``pools``, ``pooled_scan`` divides the centers among about that many.
    """

    def __init__(self, centers: Tensor, prices: Tensor | None = None, pools: int = 0) -> None:
        self.centers, (self.k, self.d) = centers, centers.shape
        self.prices = centers.new_zeros(self.k) if prices is None else prices
        # Medians, so that a few far centers take no digits from the others.
        probes = centers[:: -(-self.k // _PROBES)]
        self.origin = probes.sort(0).values[len(probes) // 2].clone()
        extents = (probes - self.origin).abs().amax(1).sort().values
        extent = torch.where(extents[len(probes) // 2] > 0, extents[len(probes) // 2], extents[-1])
        self.scale = torch.where(extent > 0, 1 / extent.clamp(min=1e-150), 1)
        self.turns = max(self.k // pools, 1) if pools else 1
        self.pools = rounded_up(-(-self.k // self.turns), kernels.PADDING)
        self.images = self.images_of(Rows.of(centers), self.pools * self.turns)
        scaled = (self.prices * self.scale**2).clamp(-_HIGHEST_PRICE, _HIGHEST_PRICE)
        self._prices = torch.full_like(self.images.squares, _NEVER)
        self._prices[: self.k] = self.images.squares[: self.k] + scaled

    @property
    def image_bytes(self) -> int:
        return 2 * self.images.values.shape[1]

    def images_of(self, rows: Rows, count: int = 0) -> Images:
        count, width = count or rounded_up(len(rows), kernels.PADDING), rounded_up(self.d, 64)
        images = Images(
            torch.empty(count, width, dtype=torch.float16, device=rows.device),
            *torch.empty(2, count, dtype=torch.float32, device=rows.device),
        )
        shape = kernels.shape_of(kernels.make_images, rows.values)
        given = rows.values, rows.factors, self.origin, self.scale
        kernels.make_images[(count // shape["R"],)](
            *given, *images, len(rows), D=self.d, P=width, **shape
        )
        return images

    def full_scan(self, images: Images) -> tuple[Tensor, Tensor]:
        """For each image: the center with the lowest score, and at most the next lowest score."""
        (count, width), shape = images.values.shape, kernels.shape_of(kernels.full_scan, images[0])
        runners = torch.empty_like(images.squares)
        labels = torch.empty_like(runners, dtype=torch.int32)
        given = *images[:2], self.images.values, self._prices
        kernels.full_scan[(count // shape["R"],)](
            *given, labels, runners, kernels.loop_count(-(-self.k // shape["C"])), P=width, **shape
        )
        return labels, runners

    def pooled_scan(self, images: Images) -> Tensor:
        """(images, pools): the lowest score in each pool. ``members`` tells whose it is."""
        (count, width), shape = images[0].shape, kernels.shape_of(kernels.pooled_scan, images[0])
        keys = images.squares.new_empty(count, self.pools)
        given = *images[:2], self.images.values, self._prices
        kernels.pooled_scan[(count // shape["R"], self.pools // shape["C"])](
            *given, keys, kernels.loop_count(self.turns), self._turn_bits, P=width, **shape
        )
        return keys

    def members(self, keys: Tensor, pools: Tensor) -> Tensor:
        """The centers that won these pools with these scores."""
        return (keys.view(torch.int32) & self._turn_bits) * self.pools + pools

    @property
    def _turn_bits(self) -> int:
        return (1 << (self.turns - 1).bit_length()) - 1

    def exact_scores(self, points: Tensor) -> Tensor:
        """(points, k) float64, in the points' units: at most the true scores, and very near them.

        It is for centers that are too close together for their images. Most cards are slow at it.
        """
        left, right = points - self.origin, self.centers - self.origin
        short = 1 - (self.d + 8) * 2.0**-51
        scores = torch.addmm(short * right.square().sum(1) + self.prices, left, right.T, alpha=-2)
        return scores.add_(short * left.square().sum(1, keepdim=True))

    def limits(self, images: Images, scores: Tensor) -> Tensor:
        """The highest score that a scan can give a center whose true score is at most ``scores``.

        No price may be negative.
        """
        n, d = len(scores), self.d
        # Values under float16's normal range are rounded by a fixed amount, and not by a fraction.
        floor = math.sqrt(d) * 2.0**-25
        lengths, errors = self.images.squares.sqrt(), self.images.errors.sqrt()
        fraction = ((errors - floor) / lengths.clamp(min=floor)).max().clamp(min=0) + 2.0**-22
        length = images.squares[:n].sqrt()
        error = images.errors[:n].sqrt() + 2.0**-22 * length + 2 * floor
        radius = (scores.sqrt() * self.scale).float()
        # A center within the radius has an image no longer than this.
        reach = torch.minimum(1.001 * (length + error + radius), lengths.max())
        apart = radius + 1.001 * (error + fraction * reach)
        # Tensor cores cut off each partial sum of a product, and do not round it.
        summing = (d + 16) * 2.0**-22 * length * reach
        summing += (d / 64 + 16) * 2.0**-24 * (length + reach).square()
        return (apart.square() + summing) * (1 + 2.0**-19)
