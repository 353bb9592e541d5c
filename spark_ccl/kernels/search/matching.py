"""Keeping each query's best matches, as it is measured against one cell of rows after another.

A cell's rows take the place of a full scan's centers. Low-precision scores rule most of them out,
and the others are measured in float64, so no rounding changes a list.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic import simd, top_k
from spark_ccl.kernels.arithmetic.rows import score, score_error, squared_distance, terms
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, kernel_with_dot_products
from spark_ccl.kernels.layout import Codebook, KernelRows, Panels, Scratch
from spark_ccl.kernels.search.full_scan import _int16_error, padded

NO_MATCH = 2**31 - 1
"""The key in an empty place. It sorts after every row's."""
WAITING, KEPT = -2, -1
"""The fates of a row, beside the place of the match that it duplicates."""
_AHEAD = 16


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
def _offer(lists: MatchLists, i: int, key: int, value: float) -> None:
    keys, squared = lists.keys[i], lists.squared[i]
    at = len(keys)
    while at and value <= lists.limit:
        tied = lists.earliest or value == squared[at - 1]
        if not (key < keys[at - 1] if tied else value < squared[at - 1]):
            break
        if at < len(keys):
            keys[at], squared[at] = keys[at - 1], squared[at - 1]
        at -= 1
    if at < len(keys):
        keys[at], squared[at] = key, value


@inline
def _nominate(
    rows: KernelRows,
    i: int,
    t: int,
    scale: float,
    panels: Panels,
    slots: int,
    lists: MatchLists,
    scratch: Scratch,
) -> int:
    """Put in ``scratch.slots`` the rows that may enter query i's list, and count them."""
    scores, square, n = scratch.scores[t], scratch.squares[t], lists.keys.shape[1]
    fixed, relative = score_error(terms(rows, i), square)
    if len(panels.steps):
        more = _int16_error(terms(rows, i), square, panels.reach[0])
        fixed, relative = fixed + more[0], relative + more[1]
    slope, doubt = 1.0 + 3.0 * relative if relative < 0.1 else 1e30, 3.0 * fixed
    worst = lists.limit if lists.earliest else lists.squared[i, n - 1]
    bar = worst * scale * scale * slope + doubt - square
    count = top_k.nominate(scores, slots, bar, scratch.slots)
    if count > n + 4 and not lists.earliest:
        # Only the cell's own n nearest can enter. One more is taken, which may be the query itself.
        nearest = top_k.threshold(scores, slots, n + 1, scratch.values)
        bar = min(bar, max(nearest + square, 0.0) * slope + doubt - square)
        count = top_k.nominate(scores, slots, bar, scratch.slots)
    return count


@kernel_with_dot_products
def match(
    rows: KernelRows,
    visitors: np.ndarray,
    codebook: Codebook,
    panels: Panels,
    keys: np.ndarray,
    lists: MatchLists,
    scratch: Scratch,
    tile: np.ndarray,
) -> None:
    """Offer a cell's rows, whose ``keys`` rise, to the queries ``visitors``.

    ``tile`` is int32 working memory, as long as the scratch is high.
    """
    slots, n, at = padded(len(keys)), lists.keys.shape[1], 0
    while at < len(visitors):
        held = 0
        while at < len(visitors) and held < len(tile):
            coming = index(visitors[min(at + _AHEAD, len(visitors) - 1)])
            simd.prefetch(lists.squared, coming * n + n - 1)
            tile[held] = visitors[at]
            held += not _is_closed(lists, index(visitors[at]), index(keys[0]))
            at += 1
        score(rows, tile[:held], codebook, panels, slots, scratch)
        for t in range(held):
            i = index(tile[t])
            for nominee in range(
                _nominate(rows, i, t, codebook.scale, panels, slots, lists, scratch)
            ):
                j = index(scratch.slots[nominee])
                key = index(keys[j])
                if _is_closed(lists, i, key):
                    break
                if key != lists.own[i]:
                    _offer(lists, i, key, squared_distance(rows, i, codebook, j))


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
