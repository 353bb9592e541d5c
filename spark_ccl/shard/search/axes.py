"""The principal axes of some centers, and products with them."""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.arithmetic.lane_product import STRIP_ROWS, as_strips
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.search import algebra
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import aligned, read_only, rounded_up

_ITERATIONS = 2


def squares_of(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows, dtype=np.float64)


def in_strips(rows: np.ndarray) -> np.ndarray:
    """The rows in float32, padded with zeros, as the strips of ``lane_product``."""
    view = as_strips(_padded(rows, STRIP_ROWS))
    strips = aligned(view.shape)
    strips[:] = view
    return read_only(strips)


def products(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    """few @ many.T, in float32."""
    rows = _padded(many, LANES)
    found = aligned((rounded_up(len(few), STRIP_ROWS), len(rows)))
    strips = in_strips(few)

    def multiply(groups: slice) -> None:
        scratch = aligned((rows.shape[1], LANES)), aligned((STRIP_ROWS, LANES))
        algebra.multiply(rows, groups.start * LANES, groups.stop * LANES, strips, *scratch, found)

    threads.divided(multiply, len(rows) // LANES, LANES * strips.size * threads.PER_PRODUCT)
    return found[: len(few), : len(many)]


def principal_axes(images: np.ndarray, count: int) -> np.ndarray:
    """(count, d) float32, roughly the most important first, by subspace iteration.

    They are orthonormal but for their rounding, or zero. Any such axes give true bounds.
    """
    # Lengths are capped, so that a few far centers do not take the first axes.
    lengths = np.sqrt(squares_of(images))
    rows = images / np.maximum(lengths, np.median(lengths) + 1e-18)[:, None].astype(np.float32)
    rows = _padded(rows, LANES)
    columns = _padded(rows.T, LANES)
    axes = rows[np.linspace(0, len(images) - 1, count).astype(int)]
    for _ in range(_ITERATIONS):
        axes = products(products(axes, rows), columns).astype(np.float64)
        algebra.orthonormalise(axes)
    return axes[:, : images.shape[1]].astype(np.float32)


def _padded(rows: np.ndarray, step: int) -> np.ndarray:
    """Float32, as a multiple of ``step`` rows of whole vectors."""
    shape = rounded_up(len(rows), step), rounded_up(rows.shape[1], LANES)
    if shape == rows.shape:
        return read_only(rows, np.float32)
    padded = aligned(shape)
    padded[: len(rows), : rows.shape[1]] = rows
    return read_only(padded)
