"""The points in the order of their labels, and the passes that take them cluster by cluster.

Every sum is added in a fixed order, with no atomic operations, so one seed gives one result.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from spark_ccl.gpu import kernels
from spark_ccl.gpu.rows import Rows

_PEAK_BITS, _FURTHEST = 30, 2.0**50
"""A graph scan scales the points' peak to 2**30, and holds centers within 2**50. Float32 can then
square the largest offsets, and those 1e27 times smaller.
"""


class Sums(NamedTuple):
    offsets: Tensor
    """(k, d): the weighted sum of the points less their center."""
    weights: Tensor
    costs: Tensor


class Choices(NamedTuple):
    """For each point: its best center, its next best, and its margin, in a ``Scanner``'s units."""

    labels: Tensor
    seconds: Tensor
    margins: Tensor


class Clusters:
    def __init__(self, rows: Rows, labels: Tensor, k: int) -> None:
        self.rows, self.labels, self.k = rows, labels, k
        # The sort takes a pass for each byte of its keys.
        keys = labels.to(torch.int16 if k < 1 << 15 else torch.int32)
        self.sorted_labels, self.order = keys.sort(stable=True)
        every = torch.arange(k + 1, dtype=keys.dtype, device=keys.device)
        self.bounds = torch.searchsorted(self.sorted_labels, every)
        """Cluster j has the points order[bounds[j] : bounds[j + 1]]."""
        self.sizes = self.bounds.diff()

    @cached_property
    def weights(self) -> Tensor:
        """The points' weights, in ``order``."""
        return self.rows.weights[self.order]

    def total(self, values: Tensor) -> Tensor:
        """(k,) Each cluster's weighted sum of ``values``, which has one for each point."""
        return _by_runs(values[self.order] * self.weights, self.sizes)

    def sums(self, centers: Tensor, weights: Tensor | None = None) -> Sums:
        """``weights``, in ``order``, replace the points' own."""
        rows, shape = self.rows, kernels.shape_of(kernels.add_up, centers)
        d, steps = rows.d, -(-rows.d // shape["B"])
        counts, tiles = self.tiles(shape["TILE"])
        totals = centers.new_empty(len(tiles[2]), d + 1 + steps)
        weights = self.weights if weights is None else weights
        kernels.add_up[(len(totals) * steps,)](
            rows.values, rows.factors, centers, weights, *tiles, totals, self.k, D=d, **shape
        )
        totals = _by_runs(totals, counts)
        return Sums(totals[:, :d], totals[:, d], totals[:, d + 1 :].sum(1))

    def tiles(self, size: int) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Cut each cluster into tiles of ``size`` points. Returns how many each has, and the arrays
        by which a kernel finds its tile.

        Reading their true number would make the host wait. So there may be too many, and the rest
        have the owner k.
        """
        counts = (self.sizes + (size - 1)) // size
        ends, n = counts.cumsum(0), len(self.order)
        numbers = torch.arange(min(self.k + n // size, n), device=ends.device)
        return counts, (
            self.order,
            self.bounds,
            torch.searchsorted(ends, numbers, right=True),
            ends,
        )


class Scanner:
    """Runs graph scans. They compute in float32, unless the rows need more."""

    def __init__(self, rows: Rows) -> None:
        self.scale = 2.0 ** (_PEAK_BITS - max(math.frexp(rows.peak)[1], -450))
        self._rows, factors = rows, rows.factors * self.scale
        narrow = rows.values.element_size() <= 2 or rows.values.dtype == torch.float32
        if narrow and factors.log2().abs().max() < 100:
            factors = factors.float()
        self._factors = factors

    def __call__(
        self, clusters: Clusters, centers: Tensor, table: Tensor, hartigan: Tensor | None = None
    ) -> Choices:
        """Measure each point against the centers in its cluster's row of ``table``."""
        rows, shape = self._rows, kernels.shape_of(kernels.graph_scan, centers)
        scaled = (centers * self.scale).to(self._factors.dtype).clamp_(-_FURTHEST, _FURTHEST)
        if hartigan is None:
            hartigan = torch.ones(len(centers), 2, dtype=torch.float32, device=rows.device)
        kinds = torch.int32, torch.int32, torch.float32
        choices = Choices(*(torch.empty_like(clusters.labels, dtype=kind) for kind in kinds))
        _, tiles = clusters.tiles(shape["R"])
        given = rows.values, self._factors, scaled, table, hartigan
        kernels.graph_scan[(len(tiles[2]),)](
            *given, *tiles, *choices, clusters.k, D=rows.d, C=table.shape[1], **shape
        )
        return choices


def _by_runs(values: Tensor, lengths: Tensor) -> Tensor:
    return torch.segment_reduce(values, "sum", lengths=lengths, unsafe=True, initial=0)
