"""Finding how to split clusters, by trying a *cut*: a hyperplane across each.

One kernel adds up the points beyond each cut, and the other places the next cut from those sums.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.arithmetic.rows import add_offset, add_row, load_image_before, weight_of
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.compiler.decorators import index, kernel
from spark_ccl.kernels.layout import Codebook, PackedRows

_AHEAD = 4
_UNITS = 126.9137
"""The largest value in a direction. It is not a round number, so that values of data on a grid do
not land exactly between two integers, where the partitioning could tip them either way.
"""


class Planes(NamedTuple):
    """A cut for each of k clusters: see ``shard.rounds.relabel``."""

    directions: np.ndarray
    """(k, d) int8"""
    levels: np.ndarray
    gains: np.ndarray
    """The cost that splitting at the last cut would save. 0 if all points were on one side."""


@kernel
def cut_clusters(
    rows: PackedRows,
    weights: np.ndarray,
    ordered: np.ndarray,
    starts: np.ndarray,
    clusters: np.ndarray,
    codebook: Codebook,
    directions: np.ndarray,
    levels: np.ndarray,
    as_offsets: bool,
    tile: np.ndarray,
    sums: np.ndarray,
    masses: np.ndarray,
) -> None:
    """Add up the points of ``clusters`` that lie beyond a plane, or their offsets from the center.

    The plane of clusters[c] is where an image's offset times directions[c] equals levels[c].
    """
    width, last = tile.shape[1], len(ordered) - 1
    for c in range(len(clusters)):
        j = index(clusters[c])
        for at in range(starts[j], starts[j + 1]):
            i, coming = index(ordered[at]), index(ordered[min(at + _AHEAD, last)])
            load_image_before(rows, i, coming, codebook, tile, index(0))
            along = simd.splat(0.0)
            for column in range(0, width, LANES):
                part = simd.load(codebook.images, j * width + column)
                part = simd.subtract(simd.load(tile, column), part)
                along = simd.multiply_add(part, simd.load(directions, c * width + column), along)
            if simd.total(along) > levels[c]:
                weight = weight_of(weights, i)
                if as_offsets:
                    add_offset(
                        rows, i, weight, codebook.centers[j : j + 1], sums[c : c + 1], index(0)
                    )
                else:
                    add_row(rows, i, weight, sums, c)
                masses[c] += weight


@kernel
def place_cuts(
    clusters: np.ndarray,
    wholes: tuple[np.ndarray, np.ndarray],
    beyond: tuple[np.ndarray, np.ndarray],
    as_offsets: bool,
    centers: np.ndarray,
    updated: np.ndarray,
    planes: Planes,
    halves: tuple[np.ndarray, np.ndarray],
) -> None:
    """One step of 2-means in each of the m ``clusters``, whose centers move to ``updated``.

    ``wholes`` has the sums and weights of all k clusters, and ``beyond`` those of the m cuts.
    ``halves``, each (m, d), get the means beyond each cut and before it.
    """
    for c in range(len(clusters)):
        j = index(clusters[c])
        whole, part, first, second = wholes[1][j], beyond[1][c], halves[0][c], halves[1][c]
        if not 1e-9 * whole < part < (1 - 1e-9) * whole:
            continue
        center, sums, cut_sums = centers[j], wholes[0][j], beyond[0][c]
        less, square, largest = 0.0 if as_offsets else 1.0, 0.0, 0.0
        for column in range(len(center)):
            first[column] = cut_sums[column] / part - less * center[column]
            rest = (sums[column] - cut_sums[column]) / (whole - part)
            second[column] = rest - less * center[column]
        for column in range(len(center)):
            across = first[column] - second[column]
            square, largest = square + across * across, max(largest, abs(across))
        if not square > 0.0:
            continue
        level, direction, moved = 0.0, planes.directions[j], updated[j]
        for column in range(len(center)):
            units = np.rint((first[column] - second[column]) / largest * _UNITS)
            direction[column] = units
            # The cut goes just off the midpoint, since a point of data on a grid could lie there.
            middle = 0.5001 * first[column] + 0.4999 * second[column]
            level += units * (middle - (moved[column] - center[column]))
        for column in range(len(center)):
            first[column] += center[column]
            second[column] += center[column]
        planes.levels[j], planes.gains[j] = level, part / whole * (whole - part) * square
