"""NumPy arrays in the form that kernels need: aligned, padded, or read-only."""

from __future__ import annotations

import math
from ctypes import addressof, c_char

import numpy as np
from numpy.typing import DTypeLike

from spark_ccl.kernels.layout import DENSE_TYPES
from spark_ccl.shard import threads

_BLOCK_VALUES = 1 << 17
CACHE_LINE = 64
CACHE_BYTES = 400_000
"""About how much of the centers stays in one core's own cache during a search."""
NARROWEST_FIRST = sorted(DENSE_TYPES, key=lambda dtype: dtype.itemsize)
EMPTY = np.empty(0)
EMPTY_MASK = np.empty(0, bool)
"""Kernels take an empty array in place of None, which would need a second compiled version."""


def aligned(
    shape: tuple[int, ...], dtype: DTypeLike = np.float32, filled: bool = True
) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load spans two lines.

    It is ``filled`` with zeros, or else left as it is found.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if filled else np.empty)(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % CACHE_LINE)


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def read_only(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """A contiguous, read-only view of the array, or of a copy if it must be converted.

    A kernel is compiled once for read-only arguments and once for writable ones. Passing every
    input read-only means that one version serves, whether or not the array is mapped from a file.
    """
    view = np.asarray(array, dtype, "C")
    flags = view.flags
    if flags.writeable or not flags.aligned:
        view = view.view() if flags.aligned else view.copy()
        view.setflags(write=False)
    return view


def stacked(matrices: list[np.ndarray], dtype: DTypeLike) -> np.ndarray:
    """``np.concatenate``, on all threads."""
    starts = np.cumsum([0, *map(len, matrices)])
    whole = np.empty((starts[-1], matrices[0].shape[1]), dtype)

    def copy(part: slice) -> None:
        np.concatenate(matrices[part], out=whole[starts[part.start] : starts[part.stop]])

    threads.divided(copy, len(matrices), whole.size / len(matrices) * threads.PER_VALUE)
    return whole


def peak_of(values: np.ndarray) -> float:
    """The largest magnitude, or NaN if there is one."""
    flat = values.reshape(-1)

    def within(part: slice) -> float:
        peak = 0.0
        for start in range(part.start, part.stop, _BLOCK_VALUES):
            block = flat[start : min(start + _BLOCK_VALUES, part.stop)]
            if block.dtype == np.float16:
                # NumPy compares float16 slowly, and magnitudes sort as their bits do.
                block = (block.view(np.uint16) & 0x7FFF).max(keepdims=True).view(np.float16)
            if math.isnan(highest := float(block.max())):
                return highest
            peak = max(peak, highest, -float(block.min()))
        return peak

    return float(np.max(threads.divided(within, len(flat), flat.itemsize * threads.PER_VALUE / 8)))
