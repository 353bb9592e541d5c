"""A cheaper scan for points whose center has few close neighbours.

By the triangle inequality, a center further than 2r from a point's own center cannot beat it, r
being the point's distance. So the points of one cluster are scanned against only that center's
nearest 64, 256, 1024... neighbours. Which neighbourhood a point gets depends on nothing but the
point and the centers, so lists do not depend on the partitioning.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels import select
from spark_ccl.kernels.compiling import inline, kernel, with_dot_products
from spark_ccl.kernels.layout import BLOCK, INFINITY, Frame, KernelRows, Lists, Panels, Scratch
from spark_ccl.kernels.products import score_tile
from spark_ccl.kernels.scan import padded, scan, score_error
from spark_ccl.kernels.simd import PANEL

REACH = 2.1
"""A little over 2, so that the new bounds outlast the next small move."""
SHARE = 3
"""A neighbourhood holds at most one in this many centers."""


@kernel
def sort_by_center(
    which: np.ndarray, ids: np.ndarray, starts: np.ndarray, ordered: np.ndarray
) -> None:
    """Counting sort. ``starts`` is k + 2 zeros; cluster j ends up at starts[j] to starts[j + 1]."""
    for i in which:
        starts[ids[i, 0] + 2] += 1
    for j in range(2, len(starts)):
        starts[j] += starts[j - 1]
    for i in which:
        at = ids[i, 0] + 1
        ordered[starts[at]] = i
        starts[at] += 1


@inline
def _repack(frame: Frame, everything: Panels, near: Panels, count: int) -> None:
    for slot in range(count):
        j = near.ids[slot]
        panel, image = near.values[slot // PANEL], frame.images[j]
        for column in range(len(panel)):
            panel[column, np.uint64(slot % PANEL)] = np.float32(-2.0) * image[column]
        near.norms[slot] = everything.norms[j]
    for slot in range(count, padded(count)):
        near.norms[slot] = INFINITY


@inline
def _move_to_front(members: np.ndarray, upper: np.ndarray, radius: float) -> int:
    count = 0
    for at in range(len(members)):
        i = members[at]
        if upper[i] < radius:
            members[at], members[count] = members[count], i
            count += 1
    return count


@with_dot_products
def scan_nearby(
    rows: KernelRows,
    ordered: np.ndarray,
    starts: np.ndarray,
    anchors: np.ndarray,
    frame: Frame,
    everything: Panels,
    near: Panels,
    lists: Lists,
    scratch: Scratch,
    around: Scratch,
    strict: bool,
) -> tuple[int, int]:
    """Scan the points of the clusters ``anchors`` that a neighbourhood can serve.

    Those left are moved to the front of ``ordered``. Gives their number, and the distances
    computed.
    """
    k, d = frame.centers.shape
    size, height = lists.ids.shape[1], len(around.squares)
    left = distances = 0
    for first in range(0, len(anchors), height):
        tile = anchors[first : first + height]
        for t in range(len(tile)):
            for column in range(d):
                around.tile[t, column] = frame.images[tile[t], column]
        score_tile(around, len(tile), everything, padded(k))
        for t in range(len(tile)):
            anchor, scores = tile[t], around.scores[t]
            members = ordered[starts[anchor] : starts[anchor + 1]]
            square = np.float64(everything.norms[anchor])
            fixed, relative = score_error(d, square)
            most = max(BLOCK, padded(2 * size))
            while len(members) and most * SHARE <= k:
                limit = select.bisect(scores, padded(k), most - most // 8, most)[0]
                most *= 4
                horizon = np.sqrt(max((limit + square) * (1.0 - relative) - fixed, 0.0))
                served = _move_to_front(members, lists.upper, horizon / REACH)
                count = select.nominate(scores, padded(k), limit, near.ids) if served else 0
                if count >= size:
                    _repack(frame, everything, near, count)
                    scan(
                        rows,
                        members[:served],
                        frame,
                        near,
                        count,
                        horizon,
                        strict,
                        lists,
                        scratch,
                    )
                    distances += served * count
                    members = members[served:]
            for i in members:
                ordered[left] = i
                left += 1
    return left, distances
