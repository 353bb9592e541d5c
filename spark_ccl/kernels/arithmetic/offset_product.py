"""Squared distances from a group of points to a few centers, for the graph scan and the IVF scan.

Points and centers are first turned into *offsets* from an origin that lies among them. All the
digits then go to the small distances that matter, so on x86 the offsets can be rounded to 16 bits,
as in ``panel_product``. A point's distances do not depend on the other points of its group. For
groups and strips, see ``lane_product``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.arithmetic.lane_product import (
    STREAMS,
    STRIP_ROWS,
    make_group,
    multiply_rounded_row,
    multiply_rounded_strip,
)
from spark_ccl.kernels.arithmetic.panel_product import TINY_SQUARE, UNITS, rounding_error
from spark_ccl.kernels.arithmetic.rows import item_size, load_image_before, score_error
from spark_ccl.kernels.arithmetic.simd import HAS_PAIRS, LANES
from spark_ccl.kernels.compiler.decorators import index, inline, routine
from spark_ccl.kernels.layout import EPSILON, FAR, INFINITY, Codebook, PackedRows

if TYPE_CHECKING:
    from spark_ccl.kernels.compiler.annotations import Floats

PER_WORD = 2 if HAS_PAIRS else 1
"""Values in a word of 32 bits: two int16, or one float32."""
_BLOCK = LANES // PER_WORD
_FEW = 5 if HAS_PAIRS else 0
"""Up to this many points are quicker one by one than as a group whose lanes are mostly empty."""
NARROW = 2 * LANES if HAS_PAIRS else 0
"""Points of up to this many values are transposed first, so that their sums need no work across
lanes. They are always a group.
"""
FETCHED = STREAMS // 2
"""How many points, and how many centers, are prefetched during the products with one strip."""


class OffsetScratch(NamedTuple):
    """Float32 working memory for w centers, padded to whole strips, and a group of points."""

    strips: np.ndarray
    """(w, d padded / PER_WORD) the centers' offsets, in strips."""
    norms: np.ndarray
    """(w,) their squared lengths."""
    steps: np.ndarray
    """(w,) -2 * what one integer unit of each is worth."""
    rows: np.ndarray
    """(2, d padded) offsets before they are rounded. Narrow points need LANES rows."""
    columns: np.ndarray
    """(NARROW, LANES) those narrow rows, transposed."""
    tile: np.ndarray
    """(LANES, words padded) the points' offsets."""
    group: np.ndarray
    """(words padded, LANES) the tile, transposed."""
    lanes: np.ndarray
    """(3 * LANES,) three values for each point, which start at SQUARES, IMAGE_SQUARES and STEPS."""
    fetches: np.ndarray
    """(STREAMS, 2) int64: the rows to prefetch. See ``lane_product.multiply_strip``."""


SQUARES, IMAGE_SQUARES, STEPS = range(0, 3 * LANES, LANES)
"""Where ``lanes`` has the squared lengths of the offsets and of the images, and the steps."""


@inline
def _subtract(
    scratch: OffsetScratch, t: int, images: np.ndarray, j: int, origin: np.ndarray
) -> np.float32:
    """Row t becomes images[j] - origin. Gives its squared length."""
    width, square = scratch.rows.shape[1], simd.splat(0.0)
    for column in range(0, width, LANES):
        part = simd.subtract(simd.load(images, j * width + column), simd.load(origin, column))
        square = simd.multiply_add(part, part, square)
        simd.store(scratch.rows, t * width + column, part)
    return simd.total(square)


@inline
def _narrow(
    scratch: OffsetScratch, t: int, square: np.float32, out: np.ndarray, at: int, stride: int
) -> np.float32:
    """Store row t in ``out``, rounded to 16 bits where the processor gains from that.

    Its vectors go ``stride`` apart, from ``at`` on. Returns what one integer unit is worth.
    """
    width, step = scratch.rows.shape[1], np.float32(1.0)
    if HAS_PAIRS:
        step = np.sqrt(square + np.float32(TINY_SQUARE)) * np.float32(1.0 / UNITS)
    units = simd.splat(np.float32(1.0) / step)
    for column in range(0, width, LANES):
        part = simd.load(scratch.rows, t * width + column)
        if HAS_PAIRS:
            simd.store_rounded(out, at, simd.multiply(part, units))
        else:
            simd.store(out, at, part)
        at += stride
    return step


@routine
def load_centers(
    scratch: OffsetScratch, images: np.ndarray, ids: np.ndarray, origin: np.ndarray
) -> None:
    """Fill the strips with the centers ``ids``. Unused slots get an infinite norm."""
    width, words, count = images.shape[1], scratch.strips.shape[1], len(ids)
    # A center is rounded one iteration after its length was summed, so that the processor has other
    # work while it waits for that sum.
    for slot in range(count + 1):
        if slot < count:
            coming = index(ids[np.uint64(min(slot + 3, count - 1))])
            for column in range(0, width, LANES):
                simd.prefetch(images, coming * width + column)
            j = index(ids[np.uint64(slot)])
            scratch.norms[np.uint64(slot)] = _subtract(scratch, slot & 1, images, j, origin)
        if slot:
            done = np.uint64(slot - 1)
            row = index(done % np.uint64(STRIP_ROWS))
            at, stride = (slot - 1 - row) * words + row * _BLOCK, index(STRIP_ROWS * _BLOCK)
            step = _narrow(scratch, (slot - 1) & 1, scratch.norms[done], scratch.strips, at, stride)
            scratch.steps[done] = np.float32(-2.0) * step
    for slot in range(count, (count + STRIP_ROWS - 1) // STRIP_ROWS * STRIP_ROWS):
        scratch.norms[slot] = INFINITY


@inline
def _load_narrow_points(
    scratch: OffsetScratch,
    rows: PackedRows,
    which: np.ndarray,
    codebook: Codebook,
    origin: np.ndarray,
) -> None:
    columns, count = scratch.columns, len(which)
    for t in range(count):
        i, coming = index(which[np.uint64(t)]), index(which[np.uint64(min(t + 2, count - 1))])
        load_image_before(rows, i, coming, codebook, scratch.rows, t)
    make_group(scratch.rows, index(0), columns)
    image = square = simd.splat(0.0)
    for column in range(rows.dimensions):
        part = simd.load(columns, column * LANES)
        image = simd.multiply_add(part, part, image)
        part = simd.subtract(part, simd.splat(origin[np.uint64(column)]))
        square = simd.multiply_add(part, part, square)
        simd.store(columns, column * LANES, part)
    length = simd.root(simd.add(square, simd.splat(TINY_SQUARE)))
    steps = simd.multiply(length, simd.splat(1.0 / UNITS))
    units = simd.divide(simd.splat(1.0), steps)
    for word in range((rows.dimensions + 1) // 2):
        even = simd.multiply(simd.load(columns, 2 * word * LANES), units)
        odd = simd.multiply(simd.load(columns, (2 * word + 1) * LANES), units)
        simd.store(scratch.group, word * LANES, simd.rounded_pairs(even, odd))
    simd.store(scratch.lanes, IMAGE_SQUARES, image)
    simd.store(scratch.lanes, SQUARES, square)
    simd.store(scratch.lanes, STEPS, steps)


@routine
def load_points(
    scratch: OffsetScratch,
    rows: PackedRows,
    which: np.ndarray,
    codebook: Codebook,
    origin: np.ndarray,
) -> None:
    """Fill the tile and the group with at most LANES points, which the caller has prefetched."""
    if rows.dimensions <= NARROW:
        _load_narrow_points(scratch, rows, which, codebook, origin)
        return
    lanes, count = scratch.lanes, len(which)
    for t in range(count + 1):
        if t < count:
            i, coming = index(which[np.uint64(t)]), index(which[np.uint64(min(t + 2, count - 1))])
            image = load_image_before(rows, i, coming, codebook, scratch.rows, t & 1)
            lanes[np.uint64(IMAGE_SQUARES + t)] = image
            lanes[np.uint64(SQUARES + t)] = _subtract(scratch, t & 1, scratch.rows, t & 1, origin)
        if t:
            at, square = (t - 1) * scratch.tile.shape[1], lanes[np.uint64(SQUARES + t - 1)]
            step = _narrow(scratch, (t - 1) & 1, square, scratch.tile, at, index(_BLOCK))
            lanes[np.uint64(STEPS + t - 1)] = step
    if count > _FEW:
        make_group(scratch.tile, index(0), scratch.group)


@inline
def fetch_point(scratch: OffsetScratch, stream: int, rows: PackedRows, i: int) -> None:
    """Have the next ``multiply`` fetch point i. ``stream`` is below FETCHED."""
    size, at = rows.data.shape[1], np.uint64(stream)
    simd.prefetch(rows.data, i * size + size - 1)
    scratch.fetches[at, 0] = simd.address_of(rows.data, i * size)
    scratch.fetches[at, 1] = LANES * item_size(rows)


@inline
def fetch_center(scratch: OffsetScratch, stream: int, images: np.ndarray, j: int) -> None:
    at = np.uint64(FETCHED + stream)
    scratch.fetches[at, 0] = simd.address_of(images, j * images.shape[1])
    scratch.fetches[at, 1] = LANES * 4


@inline
def multiply(
    scratch: OffsetScratch, count: int, slot: int, d: int, products: np.ndarray, at: int
) -> None:
    """Store the (STRIP_ROWS, LANES) products of ``count`` points with the strip from ``slot``."""
    start, words = slot * scratch.strips.shape[1], (d + PER_WORD - 1) // PER_WORD
    if count > _FEW or d <= NARROW:
        multiply_rounded_strip(
            scratch.group, scratch.strips, start, products, at, words, scratch.fetches
        )
        return
    tile, blocks = scratch.tile, scratch.strips.shape[1] // _BLOCK
    for t in range(count):
        multiply_rounded_row(
            tile, t * tile.shape[1], scratch.strips, start, products, at + t, blocks
        )


@inline
def squared_from(scratch: OffsetScratch, slot: int, product: Floats) -> Floats:
    """The points' squared distances to one center, from their products with it."""
    at = np.uint64(slot)
    unit = simd.multiply(simd.load(scratch.lanes, STEPS), simd.splat(scratch.steps[at]))
    norms = simd.add(simd.load(scratch.lanes, SQUARES), simd.splat(scratch.norms[at]))
    product = simd.from_integers(product) if HAS_PAIRS else product
    return simd.maximum(simd.multiply_add(product, unit, norms), simd.splat(0.0))


@inline
def errors_of(scratch: OffsetScratch, d: int) -> tuple[Floats, float]:
    """(a, r) such that a result D of ``squared_from`` is off by at most a + r * D."""
    fixed, relative = score_error(d, 1.0)
    if HAS_PAIRS:
        fixed, relative = fixed + 6.1 * rounding_error(d), relative + 2.1 * rounding_error(d)
    squares = simd.add(simd.load(scratch.lanes, SQUARES), simd.splat(TINY_SQUARE))
    return simd.multiply(squares, simd.splat(fixed)), relative


@inline
def image_error_of(scratch: OffsetScratch, distances: Floats) -> Floats:
    """How far rounding to float32 images can change such distances: see ``rows.estimate_error``."""
    lengths = simd.root(simd.load(scratch.lanes, IMAGE_SQUARES))
    image_error = simd.multiply_add(lengths, simd.splat(3 * EPSILON), simd.splat(1e-17))
    reach = simd.add(lengths, distances)
    return simd.where_at_most(reach, simd.splat(FAR), image_error, simd.splat(INFINITY))
