"""The graph scan: measure each cluster's points against the neighbours of its center alone.

It is approximate, since the nearest center need not be among those. Clusters take turns. In each
turn the neighbours are loaded once, and the points are scored in groups of LANES while the next
ones are prefetched. ``fitting.graph`` chooses the neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic import offset_product, simd
from spark_ccl.kernels.arithmetic.lane_product import SLOT_BITS, STRIP_ROWS, tag_of, tagged
from spark_ccl.kernels.arithmetic.offset_product import FETCHED, OffsetScratch
from spark_ccl.kernels.arithmetic.rows import (
    price_of,
)
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.compiler.decorators import index, inline, kernel_with_dot_products
from spark_ccl.kernels.layout import INFINITY, Codebook, Lists, PackedRows

MOST_NEIGHBOURS = 1 << SLOT_BITS
_TAG_ERROR = 2.0 ** (SLOT_BITS - 22)
_RESOLUTION = 0.02
"""A point is left to a full scan if rounding can change its second score by this fraction."""
_CACHED_TURNS = 3
"""A center that was a neighbour within this many turns is taken to be in the cache."""
Coming = tuple[np.ndarray, np.ndarray]
"""The points of the next group, and the centers that the next cluster needs."""


class RankScratch(NamedTuple):
    """Working memory for w neighbours, float32 unless said otherwise."""

    factors: np.ndarray
    """(w,) what the squared distance to each neighbour is multiplied by."""
    prices: np.ndarray
    """(w,) what is then added to it."""
    products: np.ndarray
    """(STRIP_ROWS, LANES)"""
    ranked: np.ndarray
    """(depth, LANES) each point's lowest scores, rising, tagged with their slots."""
    bounds: np.ndarray
    """(depth, LANES) an upper bound for the first of those, and lower bounds for the others."""
    new: np.ndarray
    """(w,) int32: the next cluster's neighbours that are not in the cache."""
    turns: np.ndarray
    """(k,) int32: the last turn in which each center was a neighbour."""


class Choices(NamedTuple):
    """What a scan writes in place of lists. Both arrays are (n,), or empty if not wanted."""

    labels: np.ndarray
    """int32. It must hold each point's present cluster."""
    margins: np.ndarray
    """float32: the score of a point's second choice less that of its first."""


@inline
def _new_among(near: np.ndarray, ranking: RankScratch, turn: int) -> int:
    """Write to ``ranking.new`` the centers of ``near`` that need prefetching, and count them."""
    count = 0
    for j in near:
        ranking.new[np.uint64(count)] = j
        count += ranking.turns[np.uint32(j)] < turn - _CACHED_TURNS
        ranking.turns[np.uint32(j)] = turn
    return count


@inline
def _fetch(
    scratch: OffsetScratch, rows: PackedRows, lists: Lists, images: np.ndarray, coming: Coming
) -> None:
    """Prefetch the first few of the points and centers that are coming."""
    (points, centers), size = coming, lists.ids.shape[1]
    for stream in range(min(FETCHED, len(points))):
        i = index(points[stream])
        offset_product.fetch_point(scratch, stream, rows, i)
        if len(lists.ids):
            simd.prefetch(lists.upper, i)
            simd.prefetch(lists.ids, i * size)
            simd.prefetch(lists.lower, i * size)
    for stream in range(min(FETCHED, len(centers))):
        offset_product.fetch_center(scratch, stream, images, index(centers[stream]))


@inline
def _rank(
    scratch: OffsetScratch,
    count: int,
    ranking: RankScratch,
    rows: PackedRows,
    lists: Lists,
    codebook: Codebook,
    coming: Coming,
) -> None:
    """Score a group of ``count`` points against the neighbours, and keep each point's lowest."""
    ranked = ranking.ranked
    first = second = simd.splat(INFINITY)
    for level in range(2, len(ranked)):
        simd.store(ranked, level * LANES, first)
    for strip in range(0, len(ranking.factors), STRIP_ROWS):
        _fetch(scratch, rows, lists, codebook.images, coming)
        coming = coming[0][FETCHED:], coming[1][FETCHED:]
        offset_product.multiply(scratch, count, strip, rows.dimensions, ranking.products, index(0))
        for row in range(STRIP_ROWS):
            at = np.uint64(strip + row)
            score = offset_product.squared_from(
                scratch, strip + row, simd.load(ranking.products, row * LANES)
            )
            factor, price = simd.splat(ranking.factors[at]), simd.splat(ranking.prices[at])
            score = tagged(simd.multiply_add(score, factor, price), strip + row)
            first, score = simd.minimum(first, score), simd.maximum(first, score)
            second, score = simd.minimum(second, score), simd.maximum(second, score)
            # Late neighbours seldom enter any point's list.
            if len(ranked) > 2 and simd.at_most(score, simd.load(ranked, ranked.size - LANES)):
                for level in range(2, len(ranked)):
                    held = simd.load(ranked, level * LANES)
                    simd.store(ranked, level * LANES, simd.minimum(held, score))
                    score = simd.maximum(held, score)
    simd.store(ranked, 0, first)
    simd.store(ranked, LANES, second)


@inline
def _bound(scratch: OffsetScratch, ranking: RankScratch, d: int) -> int:
    """Turn the ranked scores into bounds. Returns a bit for each point that they can rank."""
    fixed, relative = offset_product.errors_of(scratch, d)
    relative += _TAG_ERROR
    second = simd.load(ranking.ranked, LANES)
    image_error = offset_product.image_error_of(scratch, simd.root(second))
    high = simd.add(simd.load(ranking.ranked, 0), fixed)
    high = simd.root(simd.multiply(high, simd.splat(1.0 + 2.0 * relative)))
    simd.store(ranking.bounds, 0, simd.add(high, image_error))
    for at in range(LANES, ranking.ranked.size, LANES):
        low = simd.multiply(simd.load(ranking.ranked, at), simd.splat(1.0 - relative))
        low = simd.root(simd.maximum(simd.subtract(low, fixed), simd.splat(0.0)))
        simd.store(ranking.bounds, at, simd.subtract(low, image_error))
    error = simd.multiply_add(simd.add(image_error, image_error), simd.root(second), fixed)
    return simd.at_most(error, simd.multiply(second, simd.splat(_RESOLUTION)))


@inline
def _write_list(
    ranking: RankScratch, t: np.uint64, neighbours: np.ndarray, lists: Lists, i: np.uint64
) -> None:
    depth = np.uint64(len(ranking.ranked))
    for at in range(depth):
        lists.ids[i, at] = neighbours[tag_of(ranking.ranked[at, t])]
        lists.lower[i, at] = ranking.bounds[at, t]
    lists.upper[i], lists.lower[i, 0] = ranking.bounds[0, t], INFINITY
    lists.edge[i], lists.outside[i], lists.age[i] = lists.lower[i, -1], 0.0, 0.0


@inline
def _write_choice(
    ranking: RankScratch, t: np.uint64, best: int, own: int, choices: Choices, i: np.uint64
) -> None:
    # Other threads write to the same cache lines, so a label that stays is not written.
    if best != own:
        choices.labels[i] = best
    if len(choices.margins):
        first, second = ranking.bounds[0, t], ranking.bounds[1, t]
        choices.margins[i] = max((second - first) * (second + first), np.float32(0.0))


@kernel_with_dot_products
def scan_by_graph(
    rows: PackedRows,
    ordered: np.ndarray,
    clusters: np.ndarray,
    starts: np.ndarray,
    graph: np.ndarray,
    hartigan_factors: np.ndarray,
    codebook: Codebook,
    lists: Lists,
    choices: Choices,
    scratch: OffsetScratch,
    ranking: RankScratch,
    unresolved: np.ndarray,
) -> int:
    """Fill the lists, or if those are empty the choices, of some points that are sorted by cluster.

    The points of clusters[c] are ordered[starts[c] : starts[c + 1]], and there is at least one.
    ``graph`` (k, w) has the centers that each cluster's points are measured against. The first is
    the origin of the offsets, and is normally the cluster's own. ``hartigan_factors`` is empty, or
    (k, 2): a squared distance to center j is multiplied by column 1 for j's own points, and by
    column 0 for all others. Points whose scores are too imprecise go into ``unresolved``, and their
    number is returned.
    """
    left = 0
    for c in range(len(clusters)):
        own, following = index(clusters[c]), min(c + 1, len(clusters) - 1)
        neighbours = graph[own]
        origin, members = codebook.images[neighbours[0]], ordered[starts[c] : starts[c + 1]]
        offset_product.load_centers(scratch, codebook.images, neighbours, origin)
        for slot in range(len(neighbours)):
            j = index(neighbours[slot])
            ranking.factors[slot] = (
                hartigan_factors[j, index(j == own)] if len(hartigan_factors) else 1.0
            )
            ranking.prices[slot] = price_of(codebook, j) * codebook.scale**2
        turn = c + _CACHED_TURNS + 1
        centers = ranking.new[: _new_among(graph[clusters[following]], ranking, turn)]
        while len(members):
            group, members = members[:LANES], members[LANES:]
            coming = members
            if not len(members):
                coming = ordered[starts[following] : starts[following + 1]]
            offset_product.load_points(scratch, rows, group, codebook, origin)
            _rank(scratch, len(group), ranking, rows, lists, codebook, (coming[:LANES], centers))
            centers = centers[len(neighbours) // STRIP_ROWS * FETCHED :]
            resolved = _bound(scratch, ranking, rows.dimensions)
            for t in range(len(group)):
                lane, i = np.uint64(t), np.uint64(group[t])
                if not resolved >> t & 1:
                    unresolved[left] = i
                    left += 1
                elif len(lists.ids):
                    _write_list(ranking, lane, neighbours, lists, i)
                else:
                    best = index(neighbours[tag_of(ranking.ranked[0, lane])])
                    _write_choice(ranking, lane, best, own, choices, i)
    return left
