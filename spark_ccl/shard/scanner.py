"""One set of centers, made ready for the kernels, with the working memory that scans need."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spark_ccl.kernels import nearby, scan, tally
from spark_ccl.kernels.layout import BLOCK, Frame, Lists, Panels, Scratch
from spark_ccl.kernels.rows import STRIP
from spark_ccl.kernels.simd import LANES, PANEL
from spark_ccl.shard.points import Points, frozen

_CACHE_BYTES = 400_000
"""Panels larger than this leave the core's own cache, and then pay for taller tiles."""


def aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load spans two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


@dataclass(frozen=True, eq=False)
class View:
    """The shift and scale of the float32 image. Bounds keep their meaning while it is unchanged."""

    shift: np.ndarray
    scale: float

    @classmethod
    def around(cls, centers: np.ndarray, peak: float, sparse: bool) -> View:
        """A view for points no larger than ``peak``. The median is not moved by outliers."""
        shift = np.zeros(centers.shape[1])
        if not sparse:
            some = centers[:: -(-len(centers) // 64)]
            shift = np.sort(some, axis=0)[len(some) // 2]
        extent = max(peak, float(centers.max()), -float(centers.min()))
        # The largest image is near 2**40, which leaves room above for sums of squares.
        return cls(shift, 2.0 ** min(40 - math.frexp(extent)[1], 400))


def new_lists(n: int, size: int) -> Lists:
    bounds = (np.empty(n, np.float32) for _ in range(4))
    return Lists(aligned((n, size), np.int32), aligned((n, size)), *bounds)


def everyone(points: Points) -> np.ndarray:
    return np.arange(len(points), dtype=np.int32)


class Scanner:
    def __init__(self, centers: np.ndarray, view: View, sparse: bool) -> None:
        self.k, self.d = centers.shape
        self.width = LANES if sparse else rounded_up(self.d, LANES)
        self.sparse = sparse
        self.frame = Frame(
            frozen(centers, np.float64),
            frozen(np.zeros(self.d) if sparse else view.shift),
            view.scale,
            aligned((0 if sparse else self.k, self.width)),
            np.empty(self.k if sparse else 0),
        )
        if sparse:
            tally.square_lengths(self.frame.centers, self.frame.squares)
        else:
            scan.make_images(self.frame)

    @cached_property
    def panels(self) -> Panels:
        panels = self._new_panels(self.k)
        scan.pack(self.frame, panels, self.k)
        return panels

    def scan(self, points: Points, which: np.ndarray, lists: Lists) -> int:
        """Make lists for the points ``which`` (int32) from all centers; count the distances."""
        if len(which):
            scratch = self.new_scratch()
            scan.scan(points.rows, which, self.frame, self.panels, self.k, np.inf, lists, scratch)
        return len(which) * self.k

    def scan_nearby(self, points: Points, which: np.ndarray, lists: Lists) -> int:
        """Like ``scan`` for points with a valid upper bound, but through neighbourhoods."""
        if self.sparse or not len(which):
            return self.scan(points, which, lists)
        starts, ordered = np.zeros(self.k + 2, np.int64), np.empty_like(which)
        nearby.sort_by_center(which, lists.ids, starts, ordered)
        anchors = np.flatnonzero(np.diff(starts[:-1]))
        left, distances = nearby.scan_nearby(
            points.rows,
            ordered,
            starts,
            anchors,
            self.frame,
            self.panels,
            self._new_panels(self.k // nearby.SHARE),
            lists,
            self.new_scratch(),
            self.new_scratch(),
        )
        return distances + self.scan(points, ordered[:left], lists)

    def measure(self, points: Points, ids: np.ndarray) -> np.ndarray:
        """True squared distances to the centers ids[:, 0]."""
        squared = np.empty(len(points))
        tally.measure(points.rows, self.frame, ids, squared)
        return squared

    def table(self, points: Points) -> np.ndarray:
        """Estimated squared distances in the image's units, (n, k padded with infinity)."""
        table = np.empty((len(points), rounded_up(self.k, BLOCK)), np.float32)
        scan.tabulate(
            points.rows, everyone(points), self.frame, self.panels, self.new_scratch(), table
        )
        return table

    def nearest(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest center, and its true squared distance."""
        lists = new_lists(len(points), 1)
        self.scan(points, everyone(points), lists)
        return lists.ids[:, 0], self.measure(points, lists.ids)

    def new_scratch(self) -> Scratch:
        slots = rounded_up(self.k, BLOCK)
        height = STRIP * (12 if 4 * slots * self.d > _CACHE_BYTES else 2)
        return Scratch(
            aligned((height, self.width)),
            np.empty(height),
            # The extra vector keeps the rows from mapping to the same cache sets.
            aligned((height, slots + LANES)),
            aligned((slots + BLOCK,)),
            np.empty(slots + BLOCK, np.int32),
            np.empty(slots, np.int32),
            np.empty(slots),
        )

    def _new_panels(self, count: int) -> Panels:
        slots = rounded_up(count, BLOCK)
        values = aligned((slots // PANEL, self.d, PANEL))
        return Panels(values, aligned((slots,)), np.arange(slots + BLOCK, dtype=np.int32))
