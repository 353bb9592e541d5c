"""Preparing ``kernels.search.quantized``: the centers as bytes, on principal axes where that helps.

A trial on a few points estimates the work for each number of axes, and for a plain full scan.
"""

from __future__ import annotations

import math

import numpy as np

from spark_ccl.kernels.arithmetic import int8_product
from spark_ccl.kernels.arithmetic.int8_product import BAND, ROWS
from spark_ccl.kernels.arithmetic.lane_product import STRIP_ROWS
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.layout import CLAMP, EPSILON, PackedRows
from spark_ccl.kernels.search import quantized
from spark_ccl.kernels.search.quantized import TINY, Projection, Shortlists, Tile
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import CACHE_BYTES, aligned, read_only, rounded_up
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.grouping import by_cluster
from spark_ccl.shard.search.axes import in_strips, principal_axes, products, squares_of
from spark_ccl.shard.search.scanner import Scanner

MOST_WANTED = 64
WIDEST = 16_384
"""In more dimensions, sums of products could overflow."""
_SIZES = (12, 24, 36, 48, 60, 72, 96, 120, 144, 192, 264, 384)
"""The numbers of axes to choose from."""
_SAMPLED_CENTERS = 4096
_PROBES = 48
_STRIPS_AT_A_TIME = 16
_ROOM = 512
_TILE = 4 * BAND
"""The most points that are scored together. Threads take whole tiles."""
# The costs below are measured ones, in units of one float32 multiply-add of a matrix product.
_SCORE, _SCANNED_SCORE = 4, 10
"""Handling one score once its products are done: in this search, and in a full scan."""
_ROUND = 8
"""To round one coordinate of a point."""
_FETCH, _MEASURE = 6, 4000
"""Measuring one shortlisted center in full: for each of its values, and once for the center."""
_LIST, _SHORTLIST = 10_000, 6000
"""For each point: picking its nearest from a full scan's scores, and keeping a shortlist."""
_UNGUESSED = 3
"""Without a guess, a search for n centers rules others out about as well as the true distance to
the center this many times n places down would.
"""


def is_worth_trying(rows: int, k: int, d: int) -> bool:
    """Whether a scan of so many rows takes several times as long as preparing this search."""
    m, sampled = _most_axes(k, d), min(k, _SAMPLED_CENTERS)
    preparing = (k + 4 * sampled) * d * m + 400 * k * d + 1e8
    return (
        k >= 48 and 8 <= d <= WIDEST and rows * (k * (d + _SCANNED_SCORE) + _LIST) > 8 * preparing
    )


def _most_axes(k: int, d: int) -> int:
    """The most axes worth trying. Projecting a point on more would cost what they save."""
    return max((m for m in _SIZES if 2 * m <= d and 2 * int8_product.SPEEDUP * m <= k), default=0)


class QuantizedSearch:
    def __init__(self, scanner: Scanner, axes: np.ndarray | None = None) -> None:
        """``axes`` is (m, d padded), with m a multiple of 4. Without it, nothing is projected."""
        self._scanner, self._projection = scanner, _projection(scanner, axes)
        self._m = 4 * (self._projection.strips.shape[1] - int8_product.STRIP_HEAD)

    @classmethod
    def if_quicker(
        cls, scanner: Scanner, points: Points, wanted: int, guessed: bool = False
    ) -> QuantizedSearch | None:
        """A search with the number of axes that is quickest for these points. None if a scan is."""
        k, d = scanner.k, scanner.d
        trial, most = _Trial(scanner, points, wanted, guessed), _most_axes(k, d)
        scan = k * (d / scanner.speedup + _SCANNED_SCORE) + _LIST * math.sqrt(wanted)
        least, chosen = trial.work_without_axes(), None
        if most:
            axes = principal_axes(trial.centers, most)
            least, m = min((least, 0), *trial.work_on(axes))
            chosen = axes[:m] if m else None
        return cls(scanner, chosen) if least < scan else None

    @property
    def work_fraction(self) -> float:
        """This search's multiply-adds, as a fraction of a full scan's."""
        return min(self._m / self._scanner.d, 1.0)

    def search(
        self, points: Points, which: np.ndarray, guesses: np.ndarray, wanted: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Labels and squared distances, each (len(which), wanted). A label of -1: no answer."""
        squared = np.empty((len(which), wanted))
        return self._run(points, which, guesses, squared), squared

    def labels(self, points: Points, which: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """The nearest center alone. A scan finds those that the search leaves open."""
        labels = self._run(points, which, guesses, None)[:, 0]
        left = np.flatnonzero(labels < 0)
        if len(left):
            labels[left] = self._scanner.labels(points, which[left])
        return labels

    def _run(
        self, points: Points, which: np.ndarray, guesses: np.ndarray, squared: np.ndarray | None
    ) -> np.ndarray:
        """The labels. Their distances go into ``squared``, if that is given."""
        rows, scanner = points.packed, self._scanner
        assert isinstance(rows, PackedRows)
        wanted = 1 if squared is None else squared.shape[1]
        labels, order = np.empty((len(which), wanted), np.int32), np.arange(len(which), dtype="i4")
        if len(guesses) and scanner.codebook.images.nbytes > CACHE_BYTES:
            # Points of one cluster measure the same centers, which then stay in cache.
            order = by_cluster(order, np.ascontiguousarray(guesses).reshape(-1, 1), scanner.k)[0]

        def search(tiles: slice) -> None:
            own = order[tiles.start * _TILE : tiles.stop * _TILE]
            given = read_only(which.take(own)), read_only(guesses.take(own if len(guesses) else []))
            found = np.empty((len(own), wanted), np.int32)
            distances = np.empty((1, 1) if squared is None else found.shape)
            prepared, (tile, lists) = self._projection, self._working_memory(wanted)
            quantized.search(
                rows, *given, scanner.codebook, prepared, tile, lists, found, distances
            )
            labels[own] = found
            if squared is not None:
                squared[own] = distances

        products = scanner.k * (self._m / int8_product.SPEEDUP + _SCORE) + _SHORTLIST * wanted
        threads.divided(search, -(-len(which) // _TILE), _TILE * products * threads.PER_PRODUCT)
        return labels

    def _working_memory(self, wanted: int) -> tuple[Tile, Shortlists]:
        width, m = self._scanner.width, self._m
        height = _TILE if self._projection.strips.nbytes > CACHE_BYTES else BAND
        # The extra vector keeps the rows from mapping to the same cache sets.
        room = min(_ROOM, rounded_up(2 * self._scanner.k, 2 * LANES)) + LANES
        tile = Tile(
            images=aligned((height, width)),
            group=aligned((width, LANES)),
            projected=aligned((m + STRIP_ROWS, LANES)),
            bands=aligned((height // BAND, int8_product.BAND_HEAD + m // 4, BAND)),
            norms=aligned((height,)),
            scores=aligned((_STRIPS_AT_A_TIME, ROWS + 1, BAND)),
            leaders=aligned((2, BAND)),
            hits=np.empty(ROWS * BAND + 2, np.int32),
        )
        squares, errors, reaches = aligned((3, height))
        lowest, best = aligned((2, height, wanted))
        counts, guesses = aligned((2, height), np.int32)
        ids, bounds = np.empty((height, room), np.int32), np.empty((height, room), np.float32)
        queue = np.empty((ROWS * BAND, 2), np.int32)
        return tile, Shortlists(
            squares, errors, reaches, lowest, best, ids, bounds, counts, guesses, queue
        )


def _image_prices(scanner: Scanner) -> np.ndarray:
    codebook = scanner.codebook
    if not len(codebook.prices):
        return np.zeros(scanner.k)
    return (
        np.minimum(codebook.prices, quantized.LARGEST_NORM / codebook.scale**2) * codebook.scale**2
    )


def _projection(scanner: Scanner, axes: np.ndarray | None) -> Projection:
    images, k, d = scanner.codebook.images, scanner.k, scanner.d
    coordinates = images[:, : rounded_up(d, 4)] if axes is None else products(axes, images).T
    m, count = coordinates.shape[1], -(-k // ROWS)
    roundings = (d + 2) * (1 if axes is None else 4 * math.sqrt(m) + 1) + 4 * m + 64
    slack = 1.1 * EPSILON * roundings

    # The centers of a strip are rounded with one step, so those of like size are put together. The
    # strips are shuffled, so that the best distance so far soon comes near the true one.
    peaks = np.maximum(coordinates.max(axis=1), -coordinates.min(axis=1))
    shuffled = np.argsort(np.sin(np.arange(count) * 1e3))
    places = np.arange(count * ROWS).reshape(count, ROWS)[shuffled]
    ids = np.argsort(peaks)[np.minimum(places, k - 1)]
    steps = (np.maximum(peaks[ids[:, -1]], TINY) / int8_product.CENTER_UNITS).astype(np.float32)
    units = coordinates[ids.ravel()]
    squares = squares_of(images)[ids.ravel()]
    left, doubt = squares - squares_of(units), slack * squares + float(TINY) ** 2
    step = steps.repeat(ROWS)
    units /= step[:, None]
    codes = np.rint(units)
    units -= codes
    errors = np.sqrt(squares_of(units)) * step + slack * np.sqrt(squares) + TINY
    norms = squares_of(codes) * step * step + left - doubt
    norms += (1 - slack) * _image_prices(scanner)[ids.ravel()]

    strips = aligned((count, int8_product.STRIP_HEAD + m // 4, ROWS))
    words = strips.view(np.int32)
    words[:, 0] = -int8_product.POINT_BIAS * codes.sum(axis=1).astype(np.int32).reshape(count, ROWS)
    strips[:, 1] = np.where(places < k, norms.reshape(count, ROWS), np.inf)
    strips[:, 2] = np.sqrt(np.maximum(left, 0) + doubt).reshape(count, ROWS)
    packed = codes.astype(np.int8, order="C").view(np.int32).reshape(count, ROWS, -1)
    words[:, int8_product.STRIP_HEAD :] = packed.transpose(0, 2, 1)
    return Projection(
        in_strips(images[:0] if axes is None else axes),
        read_only(strips),
        read_only(steps),
        read_only(errors.reshape(count, ROWS).max(axis=1), np.float32),
        read_only(ids, np.int32),
        slack,
    )


class _Trial:
    """Estimates a search's work for each point, from a few points and a sample of the centers."""

    def __init__(self, scanner: Scanner, points: Points, wanted: int, guessed: bool) -> None:
        codebook, self._k, self._d, self._wanted = scanner.codebook, scanner.k, scanner.d, wanted
        probes = points.take(np.arange(0, len(points), -(-len(points) // _PROBES)))
        self._probes = np.zeros((len(probes), scanner.width), np.float32)
        images = (probes.dense_rows() - codebook.shift) * codebook.scale
        self._probes[:, : scanner.d] = images.clip(-CLAMP, CLAMP)
        sampled = slice(None, None, -(-scanner.k // _SAMPLED_CENTERS))
        self.centers = read_only(codebook.images[sampled])
        norms = (squares_of(codebook.images) + _image_prices(scanner)).astype(np.float32)
        squares = squares_of(self._probes).astype(np.float32)[:, None]
        table = norms + squares - 2 * products(self._probes, codebook.images)
        place = 0 if guessed and wanted == 1 else min(_UNGUESSED * wanted, scanner.k) - 1
        nearest = np.partition(table, place, axis=1)[:, [place]]
        self._nearest = np.sqrt(np.maximum(nearest, 0))
        self._table, self._squares = table[:, sampled], norms[sampled] + squares

    def work_without_axes(self) -> float:
        peaks = (np.abs(each).max(axis=1) for each in (self._probes, self.centers))
        return self._work(self._d, self._table, *peaks)

    def work_on(self, axes: np.ndarray) -> list[tuple[float, int]]:
        """(work, m) for the first m of these axes."""
        x, c = products(axes, self._probes).T, products(axes, self.centers).T
        x_peaks, c_peaks = np.abs(x).max(axis=1), np.abs(c).max(axis=1)
        x_left, c_left = squares_of(self._probes), squares_of(self.centers)
        bounds, done, found = self._squares.copy(), 0, []
        for m in _SIZES[: _SIZES.index(len(axes)) + 1]:
            new_x, new_c, done = x[:, done:m], c[:, done:m], m
            bounds -= products(2 * new_x, new_c)
            x_left, c_left = x_left - squares_of(new_x), c_left - squares_of(new_c)
            rests = (
                np.sqrt(np.maximum(each, 0)).astype(np.float32) for each in (4 * x_left, c_left)
            )
            work = self._work(m, bounds - np.outer(*rests), x_peaks, c_peaks)
            found.append((work + m * self._d, m))
        return found

    def _work(self, m: int, bounds: np.ndarray, x_peaks: np.ndarray, c_peaks: np.ndarray) -> float:
        steps = x_peaks / int8_product.POINT_UNITS + np.median(c_peaks) / int8_product.CENTER_UNITS
        reaches = self._nearest + (math.sqrt(m / 12) * steps[:, None]).astype(np.float32)
        measured = self._k * np.count_nonzero(bounds <= reaches**2) / bounds.size
        measured += self._wanted * math.log1p(self._k / self._wanted / ROWS) / 2
        scoring = self._k * (m / int8_product.SPEEDUP + _SCORE) + _ROUND * m + _SHORTLIST
        return scoring + measured * (_FETCH * self._d + _MEASURE)
