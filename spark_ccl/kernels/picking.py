"""Drawing points by their masses, and picking seeds from those that were drawn."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.arithmetic.rows import add_row, squared_distance
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.compiler.decorators import kernel
from spark_ccl.kernels.layout import Codebook, KernelRows

_RUN = 256
"""Terms that are summed in float32 before the sum moves to float64."""


@kernel
def keep_nearer(
    labels: np.ndarray, found: np.ndarray, first: int, owners: np.ndarray, squared: np.ndarray
) -> None:
    """Give each point to seed first + labels[i], if its squared distance ``found`` is less."""
    for i in range(len(labels)):
        owners[i] = first + labels[i] if found[i] < squared[i] else owners[i]
        squared[i] = min(found[i], squared[i])


@kernel
def add_by_bin(bins: np.ndarray, masses: np.ndarray, totals: np.ndarray) -> None:
    for i in range(len(bins)):
        totals[np.uint64(bins[i])] += masses[i]


@kernel
def locate(
    masses: np.ndarray,
    starts: np.ndarray,
    group_of: np.ndarray,
    positions: np.ndarray,
    order: np.ndarray,
    hit: np.ndarray,
    along: np.ndarray,
) -> None:
    """See ``fitting.drawing``. ``order`` sorts the draws by group, and then by position."""
    group, at, last, passed, total = -1, 0, 0, 0.0, 0.0
    for draw in order:
        if group_of[draw] != group:
            group, passed, total = group_of[draw], 0.0, 0.0
            at = last = starts[group]
            for place in range(at, starts[group + 1]):
                total += masses[place]
                last = place if masses[place] > 0.0 else last
        target = positions[draw] * total
        while at < last and passed + masses[at] <= target:
            passed += masses[at]
            at += 1
        hit[draw], along[draw] = at, min(max((target - passed) / masses[at], 0.0), 1.0)


@kernel
def accept(
    rows: KernelRows, order: np.ndarray, bars: np.ndarray, codebook: Codebook, accepted: np.ndarray
) -> int:
    """Accept each point order[t] whose squared distance to all accepted before it exceeds bars[t].

    ``accepted`` starts as zeros, and is the same memory as codebook.centers. Returns how many of
    its rows were filled.
    """
    count = 0
    for t in range(len(order)):
        i, j = order[t], 0
        while j < count and squared_distance(rows, i, codebook, j) > bars[t]:
            j += 1
        if j == count:
            add_row(rows, i, 1.0, accepted, count)
            if len(codebook.squares):
                square = 0.0
                for value in accepted[count]:
                    square += value * value
                codebook.squares[count] = square
            count += 1
            if count == len(accepted):
                break
    return count


@kernel
def add_gains(
    table: np.ndarray, nearest: np.ndarray, weights: np.ndarray, part: np.ndarray, gains: np.ndarray
) -> None:
    """For each column of squared distances, add up what the points would save by going there.

    ``nearest`` and ``weights`` are (n,) float32, and ``part`` is scratch of one vector.
    """
    n, slots = table.shape
    for first in range(0, n, _RUN):
        for slot in range(0, slots, LANES):
            saved = simd.splat(0.0)
            for i in range(first, min(first + _RUN, n)):
                now = simd.splat(nearest[np.uint64(i)])
                then = simd.minimum(simd.load(table, i * slots + slot), now)
                weight = simd.splat(weights[np.uint64(i)])
                saved = simd.multiply_add(simd.subtract(now, then), weight, saved)
            simd.store(part, 0, saved)
            for lane in range(LANES):
                gains[slot + lane] += part[lane]
