"""A round within the candidate lists: Lloyd measures every rival, Elkan those its bounds allow."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.arithmetic.rows import estimate, estimate_error, load_image, squared_distance
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.compiler.decorators import index, inline, kernel, routine
from spark_ccl.kernels.layout import DOWN, INFINITY, UP, Codebook, KernelRows, Lists, Motion


@inline
def _loosen(lists: Lists, i: int, drift: np.ndarray) -> tuple[np.float32, np.float32]:
    """Lower each rival's bound by its center's drift. Gives the least bound and the total drift."""
    size = lists.ids.shape[1]
    whole = size // LANES * LANES
    least, moved = INFINITY, np.float32(0.0)
    if whole:
        lows, moves = simd.splat(INFINITY), simd.splat(0.0)
        for at in range(i * size, i * size + whole, LANES):
            step = simd.gather(lists.ids, at, drift)
            back = simd.subtract(simd.splat(0.0), step)
            bounds = simd.multiply_add(simd.load(lists.lower, at), simd.splat(DOWN), back)
            simd.store(lists.lower, at, bounds)
            lows, moves = simd.minimum(lows, bounds), simd.add(moves, step)
        least, moved = simd.least(lows), simd.total(moves)
    for at in range(whole, size):
        one = drift[np.uint32(lists.ids[i, np.uint64(at)])]
        bound = lists.lower[i, np.uint64(at)] * DOWN - one
        lists.lower[i, np.uint64(at)] = bound
        least, moved = min(least, bound), moved + one
    return least, moved


@inline
def _open_rivals(lists: Lists, i: int, upper: np.float32, found: np.ndarray) -> int:
    """Write to ``found`` the list's columns whose bound is at most ``upper``, and count them.

    No other rival can beat the point's own center, or tie with it.
    """
    size = lists.ids.shape[1]
    whole = size // LANES * LANES
    count = 0
    for start in range(0, whole, LANES):
        bits = simd.at_most(simd.load(lists.lower, i * size + start), simd.splat(upper))
        while bits:
            found[np.uint64(count)] = start + simd.first_bit(bits)
            bits &= bits - 1
            count += 1
    for at in range(whole, size):
        found[np.uint64(count)] = at
        count += lists.lower[i, np.uint64(at)] <= upper
    return count


@routine
def _decide(
    rows: KernelRows,
    i: int,
    codebook: Codebook,
    lists: Lists,
    found: np.ndarray,
    ceiling: np.float32,
) -> int:
    """The column of the truly nearest center, among those whose bound is at most ``ceiling``."""
    best = 0
    squared = squared_distance(rows, i, codebook, index(lists.ids[i, 0]))
    for at in found:
        if lists.lower[i, at] <= ceiling:
            value = squared_distance(rows, i, codebook, index(lists.ids[i, at]))
            if (value, lists.ids[i, at]) < (squared, lists.ids[i, best]):
                best, squared = at, value
    return best


@kernel
def search_lists(
    rows: KernelRows,
    codebook: Codebook,
    motion: Motion,
    lists: Lists,
    prune: bool,
    stays: np.ndarray,
    safety: float,
    costly: float,
    first: int,
    stop: int,
    tile: np.ndarray,
    found: np.ndarray,
    stale: np.ndarray,
) -> tuple[int, int]:
    """Move the points ``first`` to ``stop`` to their nearest candidates, after the centers moved.

    Points marked in ``stays`` (n, or empty) keep their center. A point goes into ``stale`` if a
    center outside its list may be nearer, and one of these holds as well:

    - its distance, plus ``safety`` times how far its list's centers have moved since the list was
      made, reaches what was then the distance to the nearest center outside the list;
    - it is further than ``costly`` from its center.

    With a negative ``safety`` no list is stale. Gives the number of stale points and of distances.
    """
    size, drift = lists.ids.shape[1], motion.drift
    stale_count = distances = 0
    for i in range(max(first, 0), stop):
        own = index(lists.ids[i, 0])
        upper = (lists.upper[i] + drift[np.uint64(own)]) * UP
        # A fast center that is far from the point's own is far from the point, however it moved.
        outside = lists.outside[i] * DOWN
        clear = (motion.gaps[np.uint64(own)] - upper) * DOWN
        outside = max(outside - motion.furthest, min(outside - motion.slow, clear))
        lists.outside[i] = outside
        least, moved = _loosen(lists, i, drift)
        age = lists.age[i] = lists.age[i] + moved / np.float32(size)
        # The list is stale if the point is at least this far from its center.
        bar = np.inf
        if safety >= 0.0:
            trusted = lists.edge[i] - safety * age if safety < np.inf else -np.inf
            bar = max(np.float64(outside), min(trusted, costly))
        searches = (least <= upper or not prune) and not (len(stays) and stays[i])
        if searches or upper >= bar:
            length = np.sqrt(load_image(rows, i, codebook, tile, 0))
            distance = estimate(rows, i, codebook, tile, own)
            fixed, relative = estimate_error(tile.shape[1], length, np.float64(distance))
            above, below = np.float32(1.0) + relative, np.float32(1.0) - relative
            upper = distance * above + fixed
            distances += 1
            if searches and (least <= upper or not prune):
                count = _open_rivals(lists, i, upper if prune else np.float32(3e38), found)
                distances += count
                best, nearest, second = 0, distance, INFINITY
                for at in found[:count]:
                    rival = index(lists.ids[i, np.uint32(at)])
                    value = estimate(rows, i, codebook, tile, rival)
                    lists.lower[i, np.uint32(at)] = value * below - fixed
                    second = min(second, max(nearest, value))
                    best = at if value < nearest else best
                    nearest = min(nearest, value)
                upper = nearest * above + fixed
                if second * below - fixed <= upper:
                    best = _decide(rows, i, codebook, lists, found[:count], upper)
                if best:
                    lists.ids[i, 0], lists.ids[i, best] = lists.ids[i, best], own
                    lists.lower[i, best] = distance * below - fixed
            stale[np.uint64(stale_count)] = i
            stale_count += upper >= bar
        lists.upper[i] = upper
    return stale_count, distances


@kernel
def take_labels(ids: np.ndarray, labels: np.ndarray, former: np.ndarray) -> int:
    """The labels become ``former``, and ids[:, 0] the labels. Gives how many changed."""
    moved = 0
    for i in range(len(labels)):
        former[i], labels[i] = labels[i], ids[i, 0]
        moved += former[i] != labels[i]
    return moved
