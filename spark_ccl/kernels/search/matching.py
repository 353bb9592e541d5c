"""Keeping each query's best matches, as it is measured against one cell of rows after another.

A cell's rows take the place of a full scan's centers. Low-precision scores rule most of them out,
and the others are measured in float64, so no rounding changes a list.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic import simd, top_k
from spark_ccl.kernels.arithmetic.rows import (
    add_row,
    fetch_row,
    score,
    score_error,
    squared_distance,
    terms,
)
from spark_ccl.kernels.arithmetic.simd import LANES, PANEL
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, kernel_with_dot_products
from spark_ccl.kernels.layout import INFINITY, UP, Codebook, KernelRows, Panels, Scratch
from spark_ccl.kernels.search.full_scan import int16_error, padded

NO_MATCH = 2**31 - 1
"""The key in an empty place. It sorts after every row's."""
WAITING, KEPT = -2, -1
"""The fates of a row, beside the place of the match that it duplicates."""
_AHEAD, _ROUNDING = 16, 1e-8


class MatchLists(NamedTuple):
    """The n best matches so far of q queries. Rows are known by their *keys*, which break ties."""

    own: np.ndarray
    """(q,) int32: the key that each query has as a row, or -1."""
    keys: np.ndarray
    """(q, n) int32, best first."""
    squared: np.ndarray
    """(q, n) float64 squared distances. An empty place holds ``limit``."""
    limit: float
    """The largest squared distance of a match."""
    earliest: bool
    """Whether the best are those with the lowest keys, below the query's own. If not, they are the
    nearest.
    """


@inline
def _is_closed(lists: MatchLists, i: int, key: int) -> bool:
    """Whether no row with this key or a higher one can enter query i's list."""
    last = lists.keys.shape[1] - 1
    if lists.earliest:
        return min(lists.keys[i, last], lists.own[i]) <= key
    return lists.squared[i, last] == 0 and lists.keys[i, last] <= key


@inline
def _is_listed(keys: np.ndarray, squared: np.ndarray, at: int, key: int, value: float) -> bool:
    """Whether the key is beside place ``at`` already.

    Two rows that visit each other's clusters meet twice, and sparse ones may round differently.
    """
    first, last = max(at - 1, 0), at
    while first and abs(squared[first - 1] - value) < _ROUNDING * value:
        first -= 1
    while last < len(keys) and abs(squared[last] - value) < _ROUNDING * value:
        last += 1
    for place in range(first, last):  # noqa: SIM110
        if keys[place] == key:
            return True
    return False


@inline
def _offer(lists: MatchLists, i: int, key: int, value: float) -> None:
    keys, squared = lists.keys[i], lists.squared[i]
    if value > (lists.limit if lists.earliest else squared[-1]):
        return
    at, rest = 0, len(keys)
    while rest:
        half = rest // 2
        held = value if lists.earliest else squared[np.uint64(at + half)]
        ahead = (held < value) | ((held == value) & (keys[np.uint64(at + half)] <= key))
        at, rest = at + ahead * (half + 1), half - ahead * (1 - rest % 2)
    if at == len(keys) or _is_listed(keys, squared, at, key, value):
        return
    for place in range(len(keys) - 1, at, -1):
        to, source = np.uint64(place), np.uint64(place - 1)
        keys[to], squared[to] = keys[source], squared[source]
    keys[at], squared[at] = key, value


@inline
def _errors(rows: KernelRows, i: int, square: float, panels: Panels) -> tuple[float, float]:
    """(slope, doubt): a squared distance D is estimated as at most D * slope + doubt."""
    fixed, relative = score_error(terms(rows, i), square)
    if len(panels.steps):
        more = int16_error(terms(rows, i), square, panels.reach[0])
        fixed, relative = fixed + more[0], relative + more[1]
    return 1.0 + 3.0 * relative if relative < 0.1 else 1e30, 3.0 * fixed


@inline
def _nominate(
    scratch: Scratch, t: int, slots: int, worst: float, best: int, errors: tuple[float, float]
) -> int:
    """Put in ``scratch.slots`` the rows that may be within ``worst`` and among the ``best``."""
    scores, square, (slope, doubt) = scratch.scores[t], scratch.squares[t], errors
    bar = worst * slope + doubt - square
    count = top_k.nominate(scores, slots, bar, scratch.slots)
    if count > best + 3:
        last = top_k.threshold(scores, slots, best, scratch.values)
        bar = min(bar, max(last + square, 0.0) * slope + doubt - square)
        count = top_k.nominate(scores, slots, bar, scratch.slots)
    return count


@kernel
def widen(rows: KernelRows, which: np.ndarray, values: np.ndarray) -> None:
    """Put the rows ``which`` in ``values``, which is float64 and holds zeros."""
    for j in range(len(which)):
        fetch_row(rows, index(which[min(j + 2, len(which) - 1)]))
        add_row(rows, index(which[j]), 1.0, values, j)


@kernel_with_dot_products
def match(
    rows: KernelRows,
    visitors: np.ndarray,
    codebook: Codebook,
    panels: Panels,
    keys: np.ndarray,
    guests: MatchLists,
    hosts: MatchLists,
    scratch: Scratch,
    bars: np.ndarray,
) -> None:
    """Offer a cell's rows, whose ``keys`` rise, to the queries ``visitors``.

    ``guests`` has a list for each visitor. ``hosts`` is empty, or has one for each of the cell's
    rows, to which the visitors are offered in turn. ``bars`` (float32, slots) is scratch too.
    """
    slots, height = padded(len(keys)), len(scratch.squares)
    mutual, units = len(hosts.keys) > 0, codebook.scale**2
    for j in range(slots):
        bars[j] = hosts.squared[j, -1] * units * UP if j < len(hosts.keys) else -INFINITY
    # Cells are small, so panels that hold only padding would be much of the work.
    scored = (len(keys) + PANEL - 1) // PANEL * PANEL
    for t in range(height):
        for slot in range(scored, slots, LANES):
            simd.store(scratch.scores[t], slot, simd.splat(INFINITY))
    # One more than a list holds is taken, since one may be the query itself.
    best = slots if guests.earliest else guests.keys.shape[1] + 1
    for first in range(0, len(visitors), height):
        tile = visitors[first : first + height]
        score(rows, tile, codebook, panels, scored, scratch)
        for t in range(len(tile)):
            i, guest, square = index(tile[t]), first + t, scratch.squares[t]
            errors, own = _errors(rows, i, square, panels), index(guests.own[guest])
            worst = guests.limit if guests.earliest else guests.squared[guest, -1]
            for nominee in range(_nominate(scratch, t, slots, worst * units, best, errors)):
                j = index(scratch.slots[nominee])
                key = index(keys[j])
                if _is_closed(guests, guest, key):
                    break
                if key != own:
                    _offer(guests, guest, key, squared_distance(rows, i, codebook, j))
            slope, rest = simd.splat(errors[0]), simd.splat(errors[1] - square)
            for slot in range(0, scored * mutual, LANES):
                bar = simd.multiply_add(simd.load(bars, slot), slope, rest)
                near = simd.at_most(simd.load(scratch.scores[t], slot), bar)
                while near:
                    j = slot + simd.first_bit(near)
                    near &= near - 1
                    if not _is_closed(hosts, j, own):
                        _offer(hosts, j, own, squared_distance(rows, i, codebook, j))
                        bars[j] = hosts.squared[j, -1] * units * UP


@kernel
def clear(lists: MatchLists, queries: np.ndarray, found: MatchLists) -> None:
    """Make list j of ``found`` an empty one, which refuses what that of queries[j] would."""
    n = lists.keys.shape[1]
    for j in range(len(queries)):
        i, coming = index(queries[j]), index(queries[min(j + _AHEAD, len(queries) - 1)])
        simd.prefetch(lists.squared, coming * n + n - 1)
        simd.prefetch(lists.own, coming)
        found.own[j] = min(lists.own[i], lists.keys[i, -1]) if lists.earliest else lists.own[i]
        worst = lists.limit if lists.earliest else lists.squared[i, -1]
        for at in range(found.keys.shape[1]):
            found.keys[j, at], found.squared[j, at] = NO_MATCH, worst


@kernel
def take_in(lists: MatchLists, queries: np.ndarray, found: MatchLists) -> None:
    """Offer the matches in list j of ``found`` to the query queries[j]."""
    n = lists.keys.shape[1]
    for j in range(len(queries)):
        if j + _AHEAD < len(queries) and found.keys[j + _AHEAD, 0] != NO_MATCH:
            for at in (0, n - 1):
                simd.prefetch(lists.squared, index(queries[j + _AHEAD]) * n + at)
                simd.prefetch(lists.keys, index(queries[j + _AHEAD]) * n + at)
        for at in range(found.keys.shape[1]):
            if found.keys[j, at] == NO_MATCH:
                break
            _offer(lists, index(queries[j]), index(found.keys[j, at]), found.squared[j, at])


@kernel
def settle(
    starts: np.ndarray, matches: np.ndarray, room: int, turns: np.ndarray, fates: np.ndarray
) -> None:
    """Decide rows in the order of ``turns``: drop one that has a kept match, and keep the others.

    Row r's earliest matches are matches[starts[r] : starts[r + 1]]: each another of these rows, or
    -1 for a kept one. A list that fills its ``room`` may lack some, so it cannot prove a row kept.
    """
    for r in turns:
        fate = KEPT if starts[r + 1] - starts[r] < room else WAITING
        for at in range(starts[r], starts[r + 1]):
            other = KEPT if matches[at] < 0 else fates[matches[at]]
            if other == KEPT:
                fate = at
                break
            if other == WAITING:
                fate = WAITING
        fates[r] = fate
