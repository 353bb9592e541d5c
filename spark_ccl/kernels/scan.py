"""The scan: measure points against many centers and make their candidate lists.

Low-precision scores nominate; where their rounding error leaves the nearest center in doubt,
float64 differences decide, and a tie goes to the lower index. A strict scan settles the end of the
list in the same way, so that it is the true k' nearest.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spark_ccl.kernels import select, simd
from spark_ccl.kernels.compiling import index, inline, kernel, routine, with_dot_products
from spark_ccl.kernels.layout import (
    BLOCK,
    CLAMP,
    DOWN,
    EPSILON,
    FAR,
    INFINITY,
    UP,
    Frame,
    KernelRows,
    Lists,
    Panels,
    Scratch,
)
from spark_ccl.kernels.products import TINY_SQUARE, round_row, rounding_error
from spark_ccl.kernels.rows import price_of, score, squared_distance, terms
from spark_ccl.kernels.simd import LANES, PANEL

_UNDERFLOW = 1e-36
_MOST_IN_DOUBT = 400


@inline
def padded(count: int) -> int:
    return (count + BLOCK - 1) // BLOCK * BLOCK


@inline
def score_error(products: int, square: float) -> tuple[float, float]:
    """(a, r) such that a squared distance D taken from a score is wrong by at most a + r * D.

    The score's error is at most g * (|c|^2 + 2|x||c|), where g covers one rounding per product,
    and |c| <= |x| + distance. So a far center does not widen the bounds of the near ones.
    """
    g = (products + products // LANES + 8) * EPSILON
    return 4.5 * g * square + _UNDERFLOW, 6.0 * g


@inline
def _coarse_error(d: int, square: float, reach: float) -> tuple[float, float]:
    """What rounding both images adds to that: at most 4e|x||c|, with |c| bounded either way."""
    e, square = 1.01 * rounding_error(d), square + TINY_SQUARE
    if reach * reach < 4.0 * square:
        return 4.0 * e * np.sqrt(square) * reach, 0.0
    return 6.0 * e * square, 2.0 * e


@inline
def _image_of(frame: Frame, j: int, column: int) -> float:
    return min(max((frame.centers[j, column] - frame.shift[column]) * frame.scale, -CLAMP), CLAMP)


@kernel
def make_images(frame: Frame) -> None:
    for j in range(len(frame.centers)):
        for column in range(len(frame.shift)):
            frame.images[j, column] = _image_of(frame, j, column)


@kernel
def pack(frame: Frame, panels: Panels, count: int) -> None:
    """Transpose the centers panels.ids[:count] into the panels."""
    d = len(frame.shift)
    for slot in range(count):
        j = panels.ids[slot]
        panel, lane = slot // PANEL, slot % PANEL
        norm = 0.0
        for column in range(d):
            value = _image_of(frame, index(j), column)
            panels.values[panel, column, lane] = -2.0 * value
            norm += value * value
        panels.norms[slot] = norm + price_of(frame, index(j)) * frame.scale**2
    for slot in range(count, padded(count)):
        panels.norms[slot] = INFINITY


@kernel
def pack_coarse(frame: Frame, panels: Panels, tile: np.ndarray) -> None:
    """Round all the centers' images and transpose them. Unused slots hold zeros."""
    for j in range(len(frame.images)):
        square = 0.0
        for column in range(tile.shape[1]):
            tile[0, column] = frame.images[j, column]
            square += np.float64(tile[0, column]) ** 2
        panels.norms[j] = square + price_of(frame, j) * frame.scale**2
        panels.steps[j] = -2.0 * round_row(tile, 0, square)
        panels.reach[0] = max(panels.reach[0], np.sqrt(square + TINY_SQUARE))
        for word in range(panels.values.shape[1]):
            panels.values[j // PANEL, word, j % PANEL] = tile[0, word]
    for slot in range(len(frame.images), len(panels.norms)):
        panels.norms[slot] = INFINITY


@routine
def _settle(
    rows: KernelRows, i: int, frame: Frame, scratch: Scratch, start: int, stop: int
) -> None:
    """Put the ranked centers start to stop in their true order, with their true distances."""
    ranked, squared = scratch.ranked, scratch.squared
    for end in range(start, stop):
        j = ranked[end]
        value = squared_distance(rows, i, frame, index(j)) + price_of(frame, index(j))
        value *= frame.scale * frame.scale
        at = end
        while at > start and (squared[at - 1], ranked[at - 1]) > (value, j):
            squared[at], ranked[at] = squared[at - 1], ranked[at - 1]
            at -= 1
        squared[at], ranked[at] = value, j


@routine
def _list_in_float64(
    rows: KernelRows, i: int, frame: Frame, ids: np.ndarray, lists: Lists, scratch: Scratch
) -> None:
    """For a point whose scores tell too little. Its list is true, and its bounds say nothing."""
    ranked, squared, size = scratch.ranked, scratch.squared, lists.ids.shape[1]
    for count in range(len(ids)):
        j = index(ids[count])
        value, at = squared_distance(rows, i, frame, j) + price_of(frame, j), min(count, size)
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
    """Put their scores side by side, padded with infinity."""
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
    middle = select.count_at_most(values, count, low) if low < high else 0
    for at in range(count):
        if low < values[at] < high:
            place = np.uint64(middle)
            middle += 1
        else:
            place = np.uint64(select.rank(values, count, at))
            while scratch.ranked[place] >= 0:
                place += np.uint64(1)
        scratch.ranked[place] = panels.ids[np.uint32(slots[at])]
        scratch.squared[place] = max(values[at] + scratch.squares[t], 0.0)


@inline
def _make_list(
    rows: KernelRows,
    i: int,
    t: int,
    frame: Frame,
    panels: Panels,
    centers: int,
    beyond: float,
    strict: bool,
    lists: Lists,
    scratch: Scratch,
) -> None:
    size, slots = lists.ids.shape[1], padded(centers)
    scores, square, squared = scratch.scores[t], scratch.squares[t], scratch.squared
    fixed, relative = score_error(terms(rows, i), square)
    if len(panels.steps):
        more = _coarse_error(terms(rows, i), square, panels.reach[0])
        fixed, relative = fixed + more[0], relative + more[1]
    # Two estimates can be in the wrong order only if the larger is within doubt(the smaller).
    slope = 1.0 + 3.0 * relative if relative < 0.1 else 1e30
    doubt = 3.0 * fixed

    limit: Any = np.float64(select.LARGEST)
    if centers > size + 1:
        limit = select.threshold(scores, slots, size + 1, scratch.values)
        limit = max(limit + square, 0.0) * slope + doubt - square
    count = select.nominate(scores, slots, limit, scratch.slots)
    # Ranking takes time as the square of the nominees.
    if count > size + _MOST_IN_DOUBT or square > (FAR / 4) ** 2:
        return _list_in_float64(rows, i, frame, panels.ids[:centers], lists, scratch)
    _copy_nominees(scratch, t, count)
    near = far = np.inf
    if size > select.FEW:
        # In a long list only the two ends need an order: the winner, and who is left out.
        near = max(select.smallest(scratch.values, count) + square, 0.0) * slope
        near += 2 * doubt - square
        near = np.float64(np.float32(near))
        if centers > size:
            far = select.bisect(scratch.values, count, size - 8, size - 1)[0]
            far = (far + square - 2 * doubt) / slope - square
    _rank_nominees(scratch, t, panels, count, near, far)
    if squared[0] > (FAR / 4) ** 2:
        return _list_in_float64(rows, i, frame, panels.ids[:centers], lists, scratch)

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
        _settle(rows, i, frame, scratch, start, stop)
    if head > 1:
        _settle(rows, i, frame, scratch, index(0), head)
    else:
        head = 0

    settled = max(head, stop)
    nearest_rest = squared[settled] if settled < count else limit + square
    outside = np.inf if settled == centers else nearest_rest * (1.0 - relative) - fixed
    if settled > size:
        outside = min(outside, squared[size])
    for at in range(size):
        exact = (at < head) | ((start <= at) & (at < stop))
        low = squared[at] if exact else squared[at] * (1.0 - relative) - fixed
        lists.ids[i, at] = scratch.ranked[at]
        lists.lower[i, at] = np.sqrt(np.float32(max(low - _UNDERFLOW, 0.0))) * DOWN
    lists.lower[i, 0] = INFINITY
    high = squared[0] + _UNDERFLOW if head else squared[0] * slope + doubt
    lists.upper[i] = np.sqrt(high) * UP
    bound = min(np.sqrt(max(outside - _UNDERFLOW, 0.0)), beyond)
    lists.outside[i] = lists.edge[i] = bound * DOWN
    lists.age[i] = 0.0


@with_dot_products
def tabulate(
    rows: KernelRows,
    which: np.ndarray,
    frame: Frame,
    panels: Panels,
    scratch: Scratch,
    table: np.ndarray,
) -> None:
    """Estimate the squared distance between images: table[t, slot] is for point which[t]."""
    height, slots = len(scratch.squares), table.shape[1]
    for first in range(0, len(which), height):
        tile = which[first : first + height]
        score(rows, tile, frame, panels, slots, scratch)
        for t in range(len(tile)):
            square, zero = simd.splat(scratch.squares[t]), simd.splat(0.0)
            for slot in range(0, slots, LANES):
                part = simd.add(simd.load(scratch.scores[t], slot), square)
                part = simd.where_at_most(part, zero, zero, part)
                simd.store(table, (first + t) * slots + slot, part)


@with_dot_products
def scan(
    rows: KernelRows,
    which: np.ndarray,
    frame: Frame,
    panels: Panels,
    centers: int,
    horizon: float,
    strict: bool,
    lists: Lists,
    scratch: Scratch,
) -> None:
    """Make lists for the points ``which`` from the first ``centers`` slots of the panels.

    ``horizon`` is infinite if those are all the centers. Otherwise every center left out is at
    least that far from the present own center of each of these points. Unless ``strict``,
    rounding may decide who gets a list's last place.
    """
    height = len(scratch.squares)
    for first in range(0, len(which), height):
        tile = which[first : first + height]
        score(rows, tile, frame, panels, padded(centers), scratch)
        for t in range(len(tile)):
            i = index(tile[t])
            beyond = horizon - lists.upper[i] if horizon < np.inf else np.inf
            _make_list(rows, i, t, frame, panels, centers, beyond, strict, lists, scratch)
