"""The scans: full and by the triangle inequality, which make lists, and by pools, for labels.

A ``Scanner`` holds one set of centers in the forms that kernels read. It divides each call among
threads, and allocates their working memory.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from spark_ccl.kernels import summing
from spark_ccl.kernels.arithmetic.lane_product import STREAMS, STRIP_ROWS
from spark_ccl.kernels.arithmetic.offset_product import NARROW, PER_WORD, OffsetScratch
from spark_ccl.kernels.arithmetic.panel_product import STRIP
from spark_ccl.kernels.arithmetic.simd import HAS_PAIRS, LANES, PANEL
from spark_ccl.kernels.layout import BLOCK, Codebook, Lists, PackedRows, Panels, Scratch
from spark_ccl.kernels.search import full_scan, ivf_scan, triangle_scan
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import CACHE_BYTES, EMPTY, aligned, read_only, rounded_up
from spark_ccl.shard.cache import CenterCache
from spark_ccl.shard.data.points import Points, all_indices
from spark_ccl.shard.grouping import by_cluster
from spark_ccl.shard.search.transform import Float32Transform
from spark_ccl.shard.threads import PER_PRODUCT, PER_VALUE

T = TypeVar("T")
_FEW_CENTERS = 128
"""Up to this many centers, labels alone are found sooner as one pool than by a full scan."""


class Cells(NamedTuple):
    """See ``kernels.search.ivf_scan``."""

    starts: np.ndarray
    pools: tuple[np.ndarray, ...]
    origins: np.ndarray


def new_lists(n: int, size: int) -> Lists:
    """Unfilled lists of ``size`` centers for n points."""
    shape, bounds = (n, size), np.empty((4, n), np.float32)
    return Lists(aligned(shape, np.int32, False), aligned(shape, np.float32, False), *bounds)


def plain_codebook(centers: np.ndarray, sparse: bool) -> Codebook:
    """A codebook with no images, which is enough for true distances and sums."""
    centers, nothing = read_only(centers, np.float64), read_only(EMPTY)
    squares = np.empty(len(centers) if sparse else 0)
    summing.square_lengths(centers[: len(squares)], squares)
    return Codebook(centers, nothing, 1.0, np.empty((0, 0), np.float32), squares, nothing)


class Scanner:
    def __init__(
        self,
        centers: np.ndarray,
        transform: Float32Transform,
        sparse: bool,
        prices: np.ndarray | None = None,
    ) -> None:
        self.k, self.d = centers.shape
        self.width = LANES if sparse else rounded_up(self.d, LANES)
        self.sparse = sparse
        self.cache = CenterCache()
        """What else is derived from these centers."""
        self._use_int16 = transform.use_int16 and HAS_PAIRS and not sparse
        self.codebook = Codebook(
            read_only(centers, np.float64),
            read_only(np.zeros(self.d) if sparse else transform.shift),
            transform.scale,
            aligned((0 if sparse else self.k, self.width), filled=False),
            np.empty(self.k if sparse else 0),
            read_only(EMPTY if prices is None else prices, np.float64),
            read_only(EMPTY if sparse else transform.origin, np.float32),
        )
        self._by_centers(self._square if sparse else self._make_images)

    def _by_centers(self, work: Callable[[slice], T]) -> list[T]:
        return threads.divided(work, self.k, 4 * self.d * PER_VALUE)

    def _square(self, part: slice) -> None:
        summing.square_lengths(self.codebook.centers[part], self.codebook.squares[part])

    def _make_images(self, part: slice) -> None:
        full_scan.make_images(self.codebook, part.start, part.stop)

    @property
    def speedup(self) -> float:
        """How many of a scan's multiply-adds take as long as one in float32."""
        return 2.0 if self._use_int16 else 1.0

    @property
    def panels(self) -> Panels:
        return self.cache.once("panels", self._packed)

    @property
    def fastest_panels(self) -> Panels:
        return (
            self.cache.once("int16-panels", self._packed_int16) if self._use_int16 else self.panels
        )

    def _packed(self) -> Panels:
        panels = self._new_panels(self.k)
        self._by_centers(lambda part: full_scan.pack(self.codebook, panels, part.start, part.stop))
        return panels

    def _packed_int16(self) -> Panels:
        panels = self._new_panels(self.k, use_int16=True)

        def pack(part: slice) -> float:
            tile = aligned((1, self.width))
            return full_scan.pack_int16(self.codebook, panels, part.start, part.stop, tile)

        panels.reach[0] = max(self._by_centers(pack))
        return panels

    def prepare(self) -> None:
        """Do now, on all threads, what the first scan would otherwise do."""
        self.fastest_panels  # noqa: B018

    def by_tiles(self, work: Callable[[slice], T], count: int, values: float) -> list[T]:
        """Divide the scoring of so many points, of so many values each, against every center."""
        each = 100 + rounded_up(self.k, BLOCK) * (values + 10) * PER_PRODUCT
        return threads.divided(work, count, each, least=self._height)

    def scan(self, points: Points, which: np.ndarray, lists: Lists, strict: bool = False) -> int:
        """Make the lists of the points ``which`` (int32) from all centers.

        Returns the number of distances computed. For ``strict``, see ``kernels.search.full_scan``.
        """
        if len(which):
            rows, given = points.packed, (self.codebook, self.fastest_panels, self.k, np.inf)

            def scan(part: slice) -> None:
                full_scan.scan(rows, which[part], *given, strict, lists, self.new_scratch())

            self.by_tiles(scan, len(which), points.row_values)
        return len(which) * self.k

    def scan_by_triangle(self, points: Points, which: np.ndarray, lists: Lists) -> int:
        """The result of ``scan`` with fewer distances, for points whose upper bound is valid."""
        if self.sparse or not len(which):
            return self.scan(points, which, lists)
        (ordered, starts), panels = by_cluster(which, lists.ids, self.k), self.panels

        def scan(part: slice) -> tuple[np.ndarray, int]:
            own = ordered[part]
            own_starts = starts.clip(part.start, part.stop) - part.start
            left, distances = triangle_scan.scan_by_triangle(
                points.packed,
                own,
                own_starts,
                np.flatnonzero(np.diff(own_starts)),
                self.codebook,
                panels,
                self._new_panels(self.k // triangle_scan.MIN_SAVING),
                lists,
                self.new_scratch(),
                self.new_scratch(),
                False,
            )
            return own[:left], distances

        each = 200 + self.k // triangle_scan.MIN_SAVING * self.d * PER_PRODUCT
        left, distances = zip(*threads.divided(scan, len(which), each), strict=True)
        return sum(distances) + self.scan(points, np.concatenate(left), lists)

    def measure(self, points: Points, ids: np.ndarray) -> np.ndarray:
        """True squared distances to the centers ids[:, 0]."""
        return self.measure_each(points, all_indices(points), ids, 1)[:, 0]

    def measure_each(
        self, points: Points, which: np.ndarray, ids: np.ndarray, count: int | None = None
    ) -> np.ndarray:
        """True squared distances from point which[r] to the centers ids[r, :count]."""
        squared, rows = np.empty((len(ids), count or ids.shape[1])), points.packed

        def measure(part: slice) -> None:
            summing.measure(rows, which[part], self.codebook, ids[part], squared[part])

        threads.divided(measure, len(ids), squared.shape[1] * (10 + points.row_values * PER_VALUE))
        return squared

    def table(self, points: Points) -> np.ndarray:
        """Estimated squared distances in the image's units, (n, k padded with infinity)."""
        table = np.empty((len(points), rounded_up(self.k, BLOCK)), np.float32)
        rows, which, given = points.packed, all_indices(points), (self.codebook, self.panels)

        def tabulate(part: slice) -> None:
            full_scan.tabulate(rows, which[part], *given, self.new_scratch(), table[part])

        self.by_tiles(tabulate, len(points), points.row_values)
        return table

    def labels(self, points: Points, which: np.ndarray) -> np.ndarray:
        """The nearest center of each of the points ``which``."""
        if self.is_one_pool:
            labels = self.label_by_pools(points, which, 0.0)
        else:
            lists = new_lists(len(points), 1)
            self.scan(points, which, lists)
            labels = lists.ids[:, 0]
        return labels.take(which)

    @property
    def is_one_pool(self) -> bool:
        return self.k <= _FEW_CENTERS and not (self.sparse or len(self.codebook.prices))

    def label_by_pools(
        self, points: Points, ordered: np.ndarray, tolerance: float, cells: Cells | None = None
    ) -> np.ndarray:
        """(n,) labels, of the points ``ordered`` alone. By default all centers are one pool."""
        if cells is None:
            pools = (np.arange(self.k, dtype=np.int32),)
            cells = Cells(np.array([0, len(ordered)]), pools, np.zeros((1, self.width), np.float32))
        labels, rows = np.empty(len(points), np.int32), points.packed
        sizes = [len(pool) for pool in cells.pools]
        assert isinstance(rows, PackedRows)
        joined = np.concatenate(cells.pools), np.array([0, *accumulate(sizes)]), cells.origins

        def scan(part: slice) -> None:
            starts = np.minimum(np.maximum(cells.starts, part.start), part.stop)
            scratch = self.new_offset_scratch(max(sizes))
            scores = aligned((len(scratch.norms) + 2, LANES))
            given = rows, ordered, starts, *joined, self.codebook, tolerance
            ivf_scan.scan_by_ivf(*given, scratch, scores, labels)

        each = 10 + (20 + sum(sizes) / len(sizes)) * self.width * PER_PRODUCT
        threads.divided(scan, len(ordered), each, least=max(sizes))
        return labels

    def nearest(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest center, and its true squared distance."""
        labels = self.labels(points, all_indices(points))
        return labels, self.measure(points, labels.reshape(-1, 1))

    @property
    def _height(self) -> int:
        """The points in a tile."""
        return STRIP * (12 if 4 * rounded_up(self.k, BLOCK) * self.d > CACHE_BYTES else 2)

    def new_scratch(self) -> Scratch:
        slots, height = rounded_up(self.k, BLOCK), self._height
        return Scratch(
            aligned((height, self.width)),
            np.empty(height),
            np.zeros(height, np.float32),
            # The extra vector keeps the rows from mapping to the same cache sets.
            aligned((height, slots + LANES), filled=False),
            aligned((slots + BLOCK,)),
            np.empty(slots + BLOCK, np.int32),
            np.empty(slots, np.int32),
            np.empty(slots),
        )

    def new_offset_scratch(self, count: int) -> OffsetScratch:
        """Working memory for measuring points against up to ``count`` centers at a time."""
        slots, words = rounded_up(count, STRIP_ROWS), self.width // PER_WORD
        return OffsetScratch(
            strips=aligned((slots, words)),
            norms=aligned((slots,)),
            steps=aligned((slots,)),
            rows=aligned((LANES if self.d <= NARROW else 2, self.width)),
            columns=aligned((NARROW, LANES)),
            tile=aligned((LANES, rounded_up(words, LANES))),
            group=aligned((rounded_up(words, LANES), LANES)),
            lanes=aligned((3 * LANES,)),
            fetches=np.full((STREAMS, 2), (self.codebook.images.ctypes.data, 0), np.int64),
        )

    def _new_panels(self, count: int, use_int16: bool = False) -> Panels:
        slots = rounded_up(count, BLOCK)
        values = aligned((slots // PANEL, (self.d + 1) // 2 if use_int16 else self.d, PANEL))
        ids = np.arange(slots + BLOCK, dtype=np.int32)
        norms = aligned((slots,))
        norms[count:] = np.inf
        return Panels(values, aligned((slots * use_int16,)), np.zeros(1), norms, ids)
