"""The IVF scan: measure the points of each cell against that cell's pool of centers alone.

It gives points their first label: see ``shard.search.ivf``. With one cell and no tolerance it is
exact, and the quickest way to the nearest of a few centers.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.arithmetic import offset_product, simd
from spark_ccl.kernels.arithmetic.lane_product import STRIP_ROWS
from spark_ccl.kernels.arithmetic.offset_product import FETCHED, OffsetScratch
from spark_ccl.kernels.arithmetic.rows import squared_distance
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.compiler.decorators import index, inline, kernel_with_dot_products
from spark_ccl.kernels.layout import INFINITY, Codebook, PackedRows


@inline
def _settled(
    rows: PackedRows,
    i: int,
    codebook: Codebook,
    pool: np.ndarray,
    scores: np.ndarray,
    bar: np.float32,
) -> int:
    """The truly nearest of the centers whose scores are not above the bar."""
    best, least = index(pool[0]), np.inf
    for slot in range(len(pool)):
        if not scores[slot] > bar:
            squared = squared_distance(rows, i, codebook, index(pool[slot]))
            if squared < least:
                best, least = index(pool[slot]), squared
    return best


@kernel_with_dot_products
def scan_by_ivf(
    rows: PackedRows,
    ordered: np.ndarray,
    starts: np.ndarray,
    pools: np.ndarray,
    pool_starts: np.ndarray,
    origins: np.ndarray,
    codebook: Codebook,
    tolerance: float,
    scratch: OffsetScratch,
    scores: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Label each of ``ordered``, points sorted by cell, with the nearest center of its cell's pool.

    Float64 decides where rounding could add the fraction ``tolerance`` to the squared distance.
    ``origins`` has the image of each cell's mean. ``scores`` is (largest pool + 2, LANES)
    working memory.
    """
    d, spare = rows.dimensions, len(scores) - 2
    for cell in range(len(origins)):
        pool, stop = pools[pool_starts[cell] : pool_starts[cell + 1]], starts[cell + 1]
        if starts[cell] < stop:
            offset_product.load_centers(scratch, codebook.images, pool, origins[cell])
        for start in range(starts[cell], stop, LANES):
            group = ordered[start : min(start + LANES, stop)]
            offset_product.load_points(scratch, rows, group, codebook, origins[cell])
            coming = ordered[start + len(group) : start + len(group) + LANES]
            first = second = simd.splat(INFINITY)
            winner = simd.splat(0.0)
            for strip in range(0, len(pool), STRIP_ROWS):
                for stream in range(min(FETCHED, len(coming))):
                    offset_product.fetch_point(scratch, stream, rows, index(coming[stream]))
                coming = coming[FETCHED:]
                offset_product.multiply(scratch, len(group), strip, d, scores, strip * LANES)
                for slot in range(strip, strip + STRIP_ROWS):
                    score = offset_product.squared_from(
                        scratch, slot, simd.load(scores, slot * LANES)
                    )
                    simd.store(scores, slot * LANES, score)
                    winner = simd.where_at_most(first, score, winner, simd.splat(slot))
                    second = simd.minimum(second, simd.maximum(first, score))
                    first = simd.minimum(first, score)
            fixed, relative = offset_product.errors_of(scratch, d)
            error = simd.multiply_add(first, simd.splat(relative), fixed)
            distance = simd.root(simd.add(first, error))
            image_error = simd.multiply(
                offset_product.image_error_of(scratch, distance), simd.splat(2.0)
            )
            error = simd.multiply_add(image_error, simd.add(distance, image_error), error)
            bar = simd.multiply_add(error, simd.splat(2.5), first)
            close = simd.at_most(bar, simd.multiply(first, simd.splat(1.0 + tolerance)))
            sure = close * (tolerance > 0.0) | ~simd.at_most(second, bar) & simd.at_most(
                bar, second
            )
            simd.store(scores, spare * LANES, winner)
            simd.store(scores, (spare + 1) * LANES, bar)
            for t in range(len(group)):
                i, j = index(group[t]), index(pool[np.uint64(scores[spare, t])])
                if not sure >> t & 1:
                    j = _settled(rows, i, codebook, pool, scores[:, t], scores[spare + 1, t])
                labels[i] = j
