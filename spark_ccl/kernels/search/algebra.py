"""The matrix product and the orthonormalisation with which principal axes are found.

NumPy's would wake the threads of BLAS, which then spin on the cores that the search needs.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.kernels.arithmetic import simd
from spark_ccl.kernels.arithmetic.lane_product import STRIP_ROWS, make_group, multiply_strip
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.compiler.decorators import kernel, kernel_with_reordering


@kernel
def multiply(
    rows: np.ndarray,
    start: int,
    stop: int,
    strips: np.ndarray,
    group: np.ndarray,
    scores: np.ndarray,
    products: np.ndarray,
) -> None:
    """products[s, r] is row s of the strips times rows[r], for r from ``start`` to ``stop``.

    All sizes fill groups and strips.
    """
    count, width = rows.shape
    for first in range(start, stop, LANES):
        make_group(rows, first, group)
        for slot in range(0, len(products), STRIP_ROWS):
            multiply_strip(group, strips, slot * width, scores, 0, width, None)
            for row in range(STRIP_ROWS):
                simd.store(products, (slot + row) * count + first, simd.load(scores, row * LANES))


@kernel_with_reordering
def orthonormalise(rows: np.ndarray) -> None:
    """Gram-Schmidt, in place and in float64. A row that adds no direction becomes zero."""
    for r in range(len(rows)):
        row, before, square = rows[r], 0.0, 0.0
        for column in range(len(row)):
            before += row[column] ** 2
        # Each earlier axis is projected out twice, which removes the rounding error of the first
        # time.
        for earlier in range(2 * r):
            axis, along = rows[earlier % r], 0.0
            for column in range(len(row)):
                along += row[column] * axis[column]
            for column in range(len(row)):
                row[column] -= along * axis[column]
        for column in range(len(row)):
            square += row[column] ** 2
        factor = 1.0 / np.sqrt(square) if square > 1e-12 * before else 0.0
        for column in range(len(row)):
            row[column] *= factor
