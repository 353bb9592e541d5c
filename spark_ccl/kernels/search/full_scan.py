"""The full scan: measure points against every center, and make their candidate lists.

Low-precision scores pick the *nominees*, the few centers that may belong in a list. Where rounding
leaves the nearest of them in doubt, float64 distances decide, and a tie goes to the lower index. A
*strict* scan settles the end of the list in the same way, so that it holds the true k' nearest.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spark_ccl.kernels.arithmetic import simd, top_k
from spark_ccl.kernels.arithmetic.panel_product import TINY_SQUARE, round_row, rounding_error
from spark_ccl.kernels.arithmetic.rows import (
    SQUARE_UNDERFLOW,
    price_of,
    score,
    score_error,
    squared_distance,
    terms,
)
from spark_ccl.kernels.arithmetic.simd import LANES, PANEL
from spark_ccl.kernels.compiler.decorators import (
    index,
    inline,
    kernel,
    kernel_with_dot_products,
    routine,
)
from spark_ccl.kernels.layout import (
    BLOCK,
    CLAMP,
    DOWN,
    FAR,
    INFINITY,
    UP,
    Codebook,
    KernelRows,
    Lists,
    Panels,
    Scratch,
)

_MOST_IN_DOUBT = 400
"""With this many more nominees than a list holds, measuring all centers in float64 is quicker."""


@inline
def padded(count: int) -> int:
    return (count + BLOCK - 1) // BLOCK * BLOCK


@inline
def int16_error(d: int, square: float, reach: float) -> tuple[float, float]:
    """What 16-bit images add to ``score_error``: at most 4e|x||c|, for a rounding error e.

    The center's length |c| is bounded by ``reach``, or by |x| plus the distance, whichever is less.
    """
    e, square = 1.01 * rounding_error(d), square + TINY_SQUARE
    if reach * reach < 4.0 * square:
        return 4.0 * e * np.sqrt(square) * reach, 0.0
    return 6.0 * e * square, 2.0 * e


@inline
def _image_of(codebook: Codebook, j: int, column: int) -> float:
    return min(
        max((codebook.centers[j, column] - codebook.shift[column]) * codebook.scale, -CLAMP), CLAMP
    )


@kernel
def make_images(codebook: Codebook, first: int, stop: int) -> None:
    for j in range(first, stop):
        image, center = codebook.images[j], codebook.centers[j]
        for column in range(len(center)):
            value = (center[column] - codebook.shift[column]) * codebook.scale
            image[column] = min(max(value, -CLAMP), CLAMP)
        for column in range(len(center), len(image)):
            image[column] = 0.0


@kernel
def pack(codebook: Codebook, panels: Panels, first: int, stop: int) -> None:
    """Transpose the centers ``first`` to ``stop`` into their slots."""
    for j in range(first, stop):
        panel, lane, norm = panels.values[j // PANEL], np.uint64(j % PANEL), 0.0
        for column in range(len(codebook.shift)):
            value = _image_of(codebook, j, column)
            panel[column, lane] = -2.0 * value
            norm += value * value
        panels.norms[j] = norm + price_of(codebook, j) * codebook.scale**2


@kernel
def pack_int16(
    codebook: Codebook, panels: Panels, first: int, stop: int, tile: np.ndarray
) -> float:
    """Like ``pack``, with images rounded to 16 bits. Returns the length of the longest."""
    reach = 0.0
    for j in range(first, stop):
        square = 0.0
        for column in range(tile.shape[1]):
            tile[0, column] = codebook.images[j, column]
            square += np.float64(tile[0, column]) ** 2
        panels.norms[j] = square + price_of(codebook, j) * codebook.scale**2
        panels.steps[j] = -2.0 * round_row(tile, 0, square)
        reach = max(reach, np.sqrt(square + TINY_SQUARE))
        panel, lane = panels.values[j // PANEL], np.uint64(j % PANEL)
        for word in range(len(panel)):
            panel[word, lane] = tile[0, word]
    return reach


@routine
def _settle(
    rows: KernelRows, i: int, codebook: Codebook, scratch: Scratch, start: int, stop: int
) -> None:
    """Put the ranked centers start to stop in their true order, with their true distances."""
    ranked, squared = scratch.ranked, scratch.squared
    for end in range(start, stop):
        j = ranked[end]
        value = squared_distance(rows, i, codebook, index(j)) + price_of(codebook, index(j))
        value *= codebook.scale * codebook.scale
        at = end
        while at > start and (squared[at - 1], ranked[at - 1]) > (value, j):
            squared[at], ranked[at] = squared[at - 1], ranked[at - 1]
            at -= 1
        squared[at], ranked[at] = value, j


@routine
def _list_in_float64(
    rows: KernelRows, i: int, codebook: Codebook, ids: np.ndarray, lists: Lists, scratch: Scratch
) -> None:
    """List a point's nearest centers by float64 distances alone, where scores cannot rank them.

    The bounds are set so that they rule nothing out.
    """
    ranked, squared, size = scratch.ranked, scratch.squared, lists.ids.shape[1]
    for count in range(len(ids)):
        j = index(ids[count])
        value, at = squared_distance(rows, i, codebook, j) + price_of(codebook, j), min(count, size)
        while at and squared[at - 1] > value:
            squared[at], ranked[at] = squared[at - 1], ranked[at - 1]
            at -= 1
        squared[at], ranked[at] = value, j
    for at in range(size):
        lists.ids[i, at], lists.lower[i, at] = ranked[at], 0.0
    lists.lower[i, 0] = lists.upper[i] = INFINITY
    lists.outside[i] = lists.edge[i] = lists.age[i] = 0.0


@inline
def _copy_nominees(scratch: Scratch, t: int, count: int) -> None:
    """Put the nominees' scores side by side in ``scratch.values``, padded with infinity."""
    scores, values = scratch.scores[t], scratch.values
    for at in range(count):
        values[at] = scores[np.uint32(scratch.slots[at])]
        scratch.ranked[at] = -1
    simd.store(values, count, simd.splat(INFINITY))
    simd.store(values, count + LANES, simd.splat(INFINITY))


@inline
def _rank_nominees(
    scratch: Scratch, t: int, panels: Panels, count: int, low: float, high: float
) -> None:
    """Order the nominees by score, except among those between ``low`` and ``high``."""
    values, slots = scratch.values, scratch.slots
    middle = top_k.count_at_most(values, count, low) if low < high else 0
    for at in range(count):
        if low < values[at] < high:
            place = np.uint64(middle)
            middle += 1
        else:
            place = np.uint64(top_k.rank(values, count, at))
            while scratch.ranked[place] >= 0:
                place += np.uint64(1)
        scratch.ranked[place] = panels.ids[np.uint32(slots[at])]
        scratch.squared[place] = max(values[at] + scratch.squares[t], 0.0)


@inline
def _make_list(
    rows: KernelRows,
    i: int,
    t: int,
    codebook: Codebook,
    panels: Panels,
    centers: int,
    beyond: float,
    strict: bool,
    lists: Lists,
    scratch: Scratch,
) -> None:
    """Make point i's list and bounds from its scores, which are in row t of the scratch."""
    size, slots = lists.ids.shape[1], padded(centers)
    scores, square, squared = scratch.scores[t], scratch.squares[t], scratch.squared
    fixed, relative = score_error(terms(rows, i), square)
    if len(panels.steps):
        more = int16_error(terms(rows, i), square, panels.reach[0])
        fixed, relative = fixed + more[0], relative + more[1]
    # Two estimates can be in the wrong order only if the larger is at most the smaller * slope +
    # doubt.
    slope = 1.0 + 3.0 * relative if relative < 0.1 else 1e30
    doubt = 3.0 * fixed

    limit: Any = np.float64(top_k.LARGEST)
    if centers > size + 1:
        limit = top_k.threshold(scores, slots, size + 1, scratch.values)
        limit = max(limit + square, 0.0) * slope + doubt - square
    count = top_k.nominate(scores, slots, limit, scratch.slots)
    # Ranking takes time in proportion to the square of the number of nominees.
    if count > size + _MOST_IN_DOUBT or square > (FAR / 4) ** 2:
        return _list_in_float64(rows, i, codebook, panels.ids[:centers], lists, scratch)
    _copy_nominees(scratch, t, count)
    near = far = np.inf
    if size > top_k.FEW:
        # In a long list only the two ends need an order: the winner, and who is left out.
        near = max(top_k.smallest(scratch.values, count) + square, 0.0) * slope
        near += 2 * doubt - square
        near = np.float64(np.float32(near))
        if centers > size:
            far = top_k.bisect(scratch.values, count, size - 8, size - 1)[0]
            far = (far + square - 2 * doubt) / slope - square
    _rank_nominees(scratch, t, panels, count, near, far)
    if squared[0] > (FAR / 4) ** 2:
        return _list_in_float64(rows, i, codebook, panels.ids[:centers], lists, scratch)

    # The first ``head`` nominees may each be the nearest, and those from ``start`` to ``stop`` may
    # each take the list's last place. Both runs are measured in float64.
    head = 1
    while head < count and squared[head] <= squared[0] * slope + doubt:
        head += 1
    start = stop = size
    if strict and size < count and squared[size] <= squared[size - 1] * slope + doubt:
        while start > 0 and squared[size] <= squared[start - 1] * slope + doubt:
            start -= 1
        while stop < count and squared[stop] <= squared[size - 1] * slope + doubt:
            stop += 1
        if start < head:
            head = start = stop = max(head, stop)
        _settle(rows, i, codebook, scratch, start, stop)
    if head > 1:
        _settle(rows, i, codebook, scratch, index(0), head)
    else:
        head = 0

    # Bounds are exact for the nominees that were measured, and allow for rounding for the rest.
    settled = max(head, stop)
    nearest_rest = squared[settled] if settled < count else limit + square
    outside = np.inf if settled == centers else nearest_rest * (1.0 - relative) - fixed
    if settled > size:
        outside = min(outside, squared[size])
    for at in range(size):
        exact = (at < head) | ((start <= at) & (at < stop))
        low = squared[at] if exact else squared[at] * (1.0 - relative) - fixed
        lists.ids[i, at] = scratch.ranked[at]
        lists.lower[i, at] = np.sqrt(np.float32(max(low - SQUARE_UNDERFLOW, 0.0))) * DOWN
    lists.lower[i, 0] = INFINITY
    high = squared[0] + SQUARE_UNDERFLOW if head else squared[0] * slope + doubt
    lists.upper[i] = np.sqrt(high) * UP
    bound = min(np.sqrt(max(outside - SQUARE_UNDERFLOW, 0.0)), beyond)
    lists.outside[i] = lists.edge[i] = bound * DOWN
    lists.age[i] = 0.0


@kernel_with_dot_products
def tabulate(
    rows: KernelRows,
    which: np.ndarray,
    codebook: Codebook,
    panels: Panels,
    scratch: Scratch,
    table: np.ndarray,
) -> None:
    """Estimate the squared distance between images: table[t, slot] is for point which[t]."""
    height, slots = len(scratch.squares), table.shape[1]
    for first in range(0, len(which), height):
        tile = which[first : first + height]
        score(rows, tile, codebook, panels, slots, scratch)
        for t in range(len(tile)):
            square, zero = simd.splat(scratch.squares[t]), simd.splat(0.0)
            for slot in range(0, slots, LANES):
                part = simd.add(simd.load(scratch.scores[t], slot), square)
                part = simd.where_at_most(part, zero, zero, part)
                simd.store(table, (first + t) * slots + slot, part)


@kernel_with_dot_products
def scan(
    rows: KernelRows,
    which: np.ndarray,
    codebook: Codebook,
    panels: Panels,
    centers: int,
    horizon: float,
    strict: bool,
    lists: Lists,
    scratch: Scratch,
) -> None:
    """Make lists for the points ``which`` from the first ``centers`` slots of the panels.

    ``horizon`` is infinite if those are all the centers. Otherwise every center left out is at
    least that far from the present own center of each of these points. Unless ``strict``, rounding
    may decide which center gets a list's last place.
    """
    height = len(scratch.squares)
    for first in range(0, len(which), height):
        tile = which[first : first + height]
        score(rows, tile, codebook, panels, padded(centers), scratch)
        for t in range(len(tile)):
            i = index(tile[t])
            beyond = horizon - lists.upper[i] if horizon < np.inf else np.inf
            _make_list(rows, i, t, codebook, panels, centers, beyond, strict, lists, scratch)
