"""One set of centers, made ready for the kernels, with the working memory that scans need."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_ccl.kernels import nearby, neighbours, scan, summing
from spark_ccl.kernels.lanes import STREAMS, STRIP_ROWS
from spark_ccl.kernels.layout import BLOCK, Frame, Lists, PackedRows, Panels, Scratch
from spark_ccl.kernels.offsets import PER_WORD, Offsets
from spark_ccl.kernels.products import STRIP, UNITS
from spark_ccl.kernels.simd import HAS_PAIRS, LANES, PANEL
from spark_ccl.shard.points import NOTHING, Points, frozen
from spark_ccl.shard.prepared import Prepared

_CACHE_BYTES = 400_000
"""Panels larger than this leave the core's own cache, and then pay for taller tiles."""
_PROBES = 8
_WIDEST_COARSE = 16384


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
    coarse: bool = False
    """Whether 16 bits tell neighbouring centers apart, so that scans can use them."""
    offsets: bool = False
    """Whether sums are of points less their center: see ``sums.py``."""
    clamps: bool = False
    """Whether some images may be clamped: see ``layout.CLAMP``."""

    @classmethod
    def around(cls, centers: np.ndarray, peak: float, sparse: bool, clamps: bool = True) -> View:
        """A view for points no larger than ``peak``. The median is not moved by outliers."""
        extent = max(peak, float(centers.max()), -float(centers.min()))
        # The largest image is near 2**40, which leaves room above for sums of squares.
        power = 40 - math.frexp(extent)[1]
        if sparse:
            return cls(np.zeros(centers.shape[1]), 2.0 ** min(power, 400))
        some = centers[:: -(-len(centers) // 64)]
        shift = np.sort(some, axis=0)[len(some) // 2]
        spread = float(np.sort(np.abs(some - shift).max(axis=1))[len(some) // 2])
        # Unless a few values are so huge that ordinary images would vanish. Those are clamped.
        if clamps := clamps and len(some) >= 8 and 0 < spread < extent * 2.0**-60:
            power = 20 - math.frexp(spread)[1]
        # Float32 rows are quicker to shift by a float32, and a shift need only be near the points.
        fractions, exponents = np.frexp(shift)
        short = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
        shift = short if np.abs(short - shift).max() <= spread / 16 else shift
        coarse = _suits_16_bits(frozen(centers, np.float64), shift)
        return cls(shift, 2.0 ** min(power, 400), coarse, clamps=clamps)

    @property
    def origin(self) -> np.ndarray:
        """See ``Frame.origin``."""
        exact = -self.shift * self.scale
        if not (2.0**-100 < self.scale < 2.0**100 and np.abs(exact).max() < 2.0**100):
            return NOTHING
        origin = aligned((rounded_up(len(exact), LANES),))
        origin[: len(exact)] = exact
        return origin if (origin[: len(exact)] == exact).all() else NOTHING


def _suits_16_bits(centers: np.ndarray, shift: np.ndarray) -> bool:
    k, d = centers.shape
    if k <= BLOCK or not LANES <= d <= _WIDEST_COARSE:
        return False
    probes = range(0, k, -(-k // _PROBES))
    ratios = sorted(((centers[j] - shift) ** 2).sum() / summing.spacing(centers, j) for j in probes)
    # The error of a score, as a share of the distance between neighbours. A longer scan can bear
    # more of it, since settling a doubt in float64 then costs less beside the scan.
    error = 2 * math.sqrt(d) / UNITS * ratios[-2]
    return bool(error < 0.002 * math.sqrt(d / LANES * max(k / 1000, 1)))


def new_lists(n: int, size: int) -> Lists:
    bounds = (np.empty(n, np.float32) for _ in range(4))
    return Lists(aligned((n, size), np.int32), aligned((n, size)), *bounds)


def everyone(points: Points) -> np.ndarray:
    return np.arange(len(points), dtype=np.int32)


def by_cluster(which: np.ndarray, ids: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The points ``which`` in the order of ids[:, 0], and where each of the k clusters starts."""
    starts, ordered = np.zeros(k + 2, np.int64), np.empty_like(which)
    nearby.sort_by_center(which, ids, starts, ordered)
    return ordered, starts[:-1]


class Scanner:
    def __init__(
        self, centers: np.ndarray, view: View, sparse: bool, prices: np.ndarray | None = None
    ) -> None:
        self.k, self.d = centers.shape
        self.width = LANES if sparse else rounded_up(self.d, LANES)
        self.sparse = sparse
        self.prepared = Prepared()
        """What else is derived from these centers."""
        self._coarse = view.coarse and HAS_PAIRS and not sparse
        self.frame = Frame(
            frozen(centers, np.float64),
            frozen(np.zeros(self.d) if sparse else view.shift),
            view.scale,
            aligned((0 if sparse else self.k, self.width)),
            np.empty(self.k if sparse else 0),
            frozen(NOTHING if prices is None else prices, np.float64),
            frozen(NOTHING if sparse else view.origin, np.float32),
        )
        if sparse:
            summing.square_lengths(self.frame.centers, self.frame.squares)
        else:
            scan.make_images(self.frame)

    @property
    def speedup(self) -> float:
        """How many of a scan's products take as long as one in float32."""
        return 2.0 if self._coarse else 1.0

    @property
    def panels(self) -> Panels:
        return self.prepared.once("panels", self._packed)

    @property
    def _fastest_panels(self) -> Panels:
        return self.prepared.once("coarse", self._packed_coarse) if self._coarse else self.panels

    def _packed(self) -> Panels:
        panels = self._new_panels(self.k)
        scan.pack(self.frame, panels, self.k)
        return panels

    def _packed_coarse(self) -> Panels:
        panels = self._new_panels(self.k, coarse=True)
        scan.pack_coarse(self.frame, panels, aligned((1, self.width)))
        return panels

    def scan(self, points: Points, which: np.ndarray, lists: Lists, strict: bool = False) -> int:
        """Make lists for the points ``which`` (int32) from all centers; count the distances."""
        if len(which):
            centers = self.frame, self._fastest_panels, self.k
            scan.scan(points.packed, which, *centers, np.inf, strict, lists, self.new_scratch())
        return len(which) * self.k

    def scan_nearby(self, points: Points, which: np.ndarray, lists: Lists) -> int:
        """Like ``scan`` for points with a valid upper bound, but through neighbourhoods."""
        if self.sparse or not len(which):
            return self.scan(points, which, lists)
        ordered, starts = by_cluster(which, lists.ids, self.k)
        anchors = np.flatnonzero(np.diff(starts))
        left, distances = nearby.scan_nearby(
            points.packed,
            ordered,
            starts,
            anchors,
            self.frame,
            self.panels,
            self._new_panels(self.k // nearby.SHARE),
            lists,
            self.new_scratch(),
            self.new_scratch(),
            False,
        )
        return distances + self.scan(points, ordered[:left], lists)

    def scan_neighbours(
        self,
        points: Points,
        which: np.ndarray,
        lists: Lists,
        graph: np.ndarray,
        factors: np.ndarray,
        depth: int,
    ) -> int:
        """Like ``scan`` for dense points with a label, but see ``kernels.neighbours``."""
        assert isinstance(points.packed, PackedRows)
        count = graph.shape[1]
        ordered, starts = by_cluster(which, lists.ids, self.k)
        ranking = neighbours.Ranking(
            factors=aligned((count,)),
            prices=aligned((count,)),
            products=aligned((STRIP_ROWS, LANES)),
            ranked=aligned((depth, LANES)),
            bounds=aligned((depth, LANES)),
            new=np.empty(count, np.int32),
            turns=np.zeros(self.k, np.int32),
            waiting=np.diff(starts) > 0,
        )
        unresolved = np.empty(len(which), np.int32)
        left = neighbours.scan_neighbours(
            points.packed,
            ordered,
            starts,
            frozen(graph, np.int32),
            frozen(factors, np.float32),
            self.frame,
            lists,
            self.new_offsets(count),
            ranking,
            unresolved,
        )
        return len(which) * count + self.scan(points, unresolved[:left], lists)

    def measure(self, points: Points, ids: np.ndarray) -> np.ndarray:
        """True squared distances to the centers ids[:, 0]."""
        squared = np.empty((len(points), 1))
        summing.measure(points.packed, everyone(points), self.frame, ids, squared)
        return squared[:, 0]

    def measure_each(self, points: Points, which: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """True squared distances from point which[r] to each of the centers ids[r]."""
        squared = np.empty(ids.shape)
        summing.measure(points.packed, which, self.frame, ids, squared)
        return squared

    def table(self, points: Points) -> np.ndarray:
        """Estimated squared distances in the image's units, (n, k padded with infinity)."""
        table = np.empty((len(points), rounded_up(self.k, BLOCK)), np.float32)
        scan.tabulate(
            points.packed, everyone(points), self.frame, self.panels, self.new_scratch(), table
        )
        return table

    def labels(self, points: Points, which: np.ndarray) -> np.ndarray:
        """The nearest center of each of the points ``which``."""
        lists = new_lists(len(points), 1)
        self.scan(points, which, lists)
        return lists.ids[which, 0]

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
            np.zeros(height, np.float32),
            # The extra vector keeps the rows from mapping to the same cache sets.
            aligned((height, slots + LANES)),
            aligned((slots + BLOCK,)),
            np.empty(slots + BLOCK, np.int32),
            np.empty(slots, np.int32),
            np.empty(slots),
        )

    def new_offsets(self, count: int) -> Offsets:
        """For up to ``count`` centers at a time."""
        slots, words = rounded_up(count, STRIP_ROWS), self.width // PER_WORD
        return Offsets(
            strips=aligned((slots, words)),
            norms=aligned((slots,)),
            steps=aligned((slots,)),
            rows=aligned((2, self.width)),
            tile=aligned((LANES, rounded_up(words, LANES))),
            group=aligned((rounded_up(words, LANES), LANES)),
            lanes=aligned((3 * LANES,)),
            fetches=np.full((STREAMS, 2), (self.frame.images.ctypes.data, 0), np.int64),
        )

    def _new_panels(self, count: int, coarse: bool = False) -> Panels:
        slots = rounded_up(count, BLOCK)
        values = aligned((slots // PANEL, (self.d + 1) // 2 if coarse else self.d, PANEL))
        ids = np.arange(slots + BLOCK, dtype=np.int32)
        return Panels(values, aligned((slots * coarse,)), np.zeros(1), aligned((slots,)), ids)
