"""Row arithmetic: the only code that knows whether points are dense or sparse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from spark_ccl.kernels import simd
from spark_ccl.kernels.compiling import INLINE, OPTIONS, SUMMING, index, inline
from spark_ccl.kernels.layout import DenseRows, Frame, Panels, Rows, Scratch, SparseRows
from spark_ccl.kernels.products import round_row, score_rounded_tile, score_tile
from spark_ccl.kernels.simd import LANES, PANEL

_AHEAD = 512
"""Rows are mostly read in order, and are fetched at least this many values early."""


def _by_layout(
    dense: Callable[..., Any], sparse: Callable[..., Any], options: dict[str, Any] = INLINE
) -> Callable[..., Any]:
    """One name for two functions; Numba picks by the type of the first argument, ``rows``."""

    def chosen(*args: Any) -> Any:
        raise TypeError("Row arithmetic runs only inside kernels.")

    def choose(*args: Any) -> Any:
        return dense if args[0].instance_class is DenseRows else sparse

    overload(chosen, jit_options=options, strict=False)(choose)
    return chosen


@inline
def factor_of(rows: Rows, i: int) -> float:
    return rows.factors[i] if len(rows.factors) else 1.0


@inline
def weight_of(weights: np.ndarray, i: int) -> float:
    return weights[i] if len(weights) else 1.0


def _dense_squared(rows: DenseRows, i: int, frame: Frame, j: int) -> float:
    factor = factor_of(rows, i)
    squared = 0.0
    for column in range(rows.values.shape[1]):
        difference = rows.values[i, column] * factor - frame.centers[j, column]
        squared += difference * difference
    return squared


def _sparse_squared(rows: SparseRows, i: int, frame: Frame, j: int) -> float:
    factor = factor_of(rows, i)
    start, stop = rows.starts[i], rows.starts[i + 1]
    shared = 0.0
    squared = 0.0
    for entry in range(start, stop):
        value = frame.centers[j, rows.columns[entry]]
        shared += value * value
        squared += (rows.values[entry] * factor - value) ** 2
    rest = frame.squares[j] - shared
    if rest == 0.0 and squared == 0.0:
        return 0.0
    if rest + squared < 1e-5 * frame.squares[j]:
        # The subtraction has cancelled, so walk the gaps between the row's entries instead.
        rest = 0.0
        column = 0
        for entry in range(start, stop + 1):
            end = rows.columns[entry] if entry < stop else frame.centers.shape[1]
            for gap in range(column, end):
                rest += frame.centers[j, gap] ** 2
            column = end + 1
    return squared + rest


squared_distance = _by_layout(_dense_squared, _sparse_squared, SUMMING)
"""(rows, i, frame, j): from point i to center j, in float64 and the user's units."""


def _dense_add(rows: DenseRows, i: int, weight: float, sums: np.ndarray, j: int) -> None:
    weight *= factor_of(rows, i)
    for column in range(rows.values.shape[1]):
        sums[j, column] += weight * rows.values[i, column]


def _sparse_add(rows: SparseRows, i: int, weight: float, sums: np.ndarray, j: int) -> None:
    weight *= factor_of(rows, i)
    for entry in range(rows.starts[i], rows.starts[i + 1]):
        sums[j, rows.columns[entry]] += weight * rows.values[entry]


add_row = _by_layout(_dense_add, _sparse_add)
"""(rows, i, weight, sums, j): add point i to sums[j]."""


@inline
def _image_part(
    rows: DenseRows, at: int, count: int, factor: float, frame: Frame, column: int
) -> Any:
    simd.prefetch(rows.values, at + max(rows.values.shape[1], _AHEAD))
    return simd.load_shifted(rows.values, at, count, factor, frame.shift, column, frame.scale)


def _dense_image(rows: DenseRows, i: int, frame: Frame, tile: np.ndarray, t: int) -> float:
    factor, d, width = factor_of(rows, i), rows.values.shape[1], tile.shape[1]
    # Only the last vector needs a mask, which is slow without AVX-512.
    last = width - LANES
    part = _image_part(rows, i * d + last, d - last, factor, frame, last)
    simd.store(tile, t * width + last, part)
    square = simd.multiply(part, part)
    for column in range(0, last, LANES):
        part = _image_part(rows, i * d + column, LANES, factor, frame, column)
        simd.store(tile, t * width + column, part)
        square = simd.multiply_add(part, part, square)
    return np.float64(simd.total(square))


def _sparse_image(rows: SparseRows, i: int, frame: Frame, tile: np.ndarray, t: int) -> float:
    factor = factor_of(rows, i) * frame.scale
    square = 0.0
    for entry in range(rows.starts[i], rows.starts[i + 1]):
        square += (rows.values[entry] * factor) ** 2
    return square


load_image = _by_layout(_dense_image, _sparse_image)
"""(rows, i, frame, tile, t): ready point i in row t of the tile; gives its squared length."""


def _dense_estimate(rows: DenseRows, i: int, frame: Frame, tile: np.ndarray, j: int) -> np.float32:
    width = tile.shape[1]
    even = odd = simd.splat(0.0)
    column = 0
    while column + LANES < width:
        a = simd.subtract(simd.load(tile, column), simd.load(frame.images, j * width + column))
        column += LANES
        b = simd.subtract(simd.load(tile, column), simd.load(frame.images, j * width + column))
        column += LANES
        even, odd = simd.multiply_add(a, a, even), simd.multiply_add(b, b, odd)
    if column < width:
        a = simd.subtract(simd.load(tile, column), simd.load(frame.images, j * width + column))
        even = simd.multiply_add(a, a, even)
    return np.sqrt(simd.total(simd.add(even, odd)))


def _sparse_estimate(
    rows: SparseRows, i: int, frame: Frame, tile: np.ndarray, j: int
) -> np.float32:
    return np.float32(np.sqrt(squared_distance(rows, i, frame, j)) * frame.scale)


estimate = _by_layout(_dense_estimate, _sparse_estimate)
"""(rows, i, frame, tile, j): float32 distance to center j from point i, loaded in tile row 0."""


def _dense_terms(rows: DenseRows, i: int) -> int:
    return rows.values.shape[1]


def _sparse_terms(rows: SparseRows, i: int) -> int:
    return rows.starts[i + 1] - rows.starts[i]


terms = _by_layout(_dense_terms, _sparse_terms)
"""(rows, i): products in one score of point i, which its rounding error grows with."""


def _dense_score(
    rows: DenseRows, which: np.ndarray, frame: Frame, panels: Panels, slots: int, scratch: Scratch
) -> None:
    for t in range(len(which)):
        scratch.squares[t] = load_image(rows, index(which[t]), frame, scratch.tile, t)
    if len(panels.steps):
        for t in range(len(which)):
            scratch.steps[t] = round_row(scratch.tile, t, scratch.squares[t])
        score_rounded_tile(scratch, index(len(which)), panels, slots)
    else:
        score_tile(scratch, index(len(which)), panels, slots)


def _sparse_score(
    rows: SparseRows, which: np.ndarray, frame: Frame, panels: Panels, slots: int, scratch: Scratch
) -> None:
    d, stride = panels.values.shape[1], scratch.scores.shape[1]
    for t in range(len(which)):
        i = index(which[t])
        scratch.squares[t] = load_image(rows, i, frame, scratch.tile, t)
        factor = factor_of(rows, i) * frame.scale
        for slot in range(0, slots, PANEL):
            sums = simd.load_panel(panels.norms, slot)
            for entry in range(rows.starts[i], rows.starts[i + 1]):
                part = simd.load_panel(panels.values, slot * d + rows.columns[entry] * PANEL)
                sums = simd.multiply_add(simd.splat_panel(rows.values[entry] * factor), part, sums)
            simd.store(scratch.scores, t * stride + slot, sums)


score = _by_layout(_dense_score, _sparse_score, OPTIONS)
"""(rows, which, frame, panels, slots, scratch): fill scratch.scores and scratch.squares."""
