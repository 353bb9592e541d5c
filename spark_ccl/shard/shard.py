"""A shard: some points, and the state that operations keep about them from round to round."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spark_ccl.shard.points import Points, frozen
from spark_ccl.shard.scanner import aligned, rounded_up

Layout = Mapping[str, tuple[tuple[int, ...], Any]]
"""The shape and dtype of each array of a state."""
Space = Callable[[int], np.ndarray]
"""Gives that many bytes: those it gave last time if the size is the same, or else zeros."""

_LINE = 64


class State:
    """Named arrays in one buffer, stamped with the operation that last finished writing them.

    The stamp is cleared before a write and set after it. So whatever a dead task left half
    written has no stamp, and is made again.
    """

    def __init__(self, layout: Layout, space: Space) -> None:
        sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout.values()]
        buffer = space(_LINE + sum(rounded_up(size, _LINE) for size in sizes))
        self._header = buffer[:_LINE].view(np.int64)
        self._signature = zlib.crc32(repr(layout).encode())
        self._arrays = {}
        start = _LINE
        for (name, (shape, dtype)), size in zip(layout.items(), sizes, strict=True):
            self._arrays[name] = buffer[start : start + size].view(dtype).reshape(shape)
            start += rounded_up(size, _LINE)
        self.nbytes = start

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    @property
    def stamp(self) -> int | None:
        return int(self._header[1]) or None if self._header[0] == self._signature else None

    def begin(self) -> None:
        self._header[1] = 0
        self._header[0] = self._signature

    def commit(self, stamp: int) -> None:
        self._header[1] = stamp


class _Memory:
    def __init__(self) -> None:
        self._buffer = np.empty(0, np.uint8)

    def __call__(self, size: int) -> np.ndarray:
        if len(self._buffer) != size:
            self._buffer = aligned((size,), np.uint8)
        return self._buffer


class Shard:
    """Holds one state at a time, in memory unless it is given another ``space``."""

    def __init__(
        self,
        points: Points,
        space: Space | None = None,
        hashes: np.ndarray | None = None,
        transient: bool = False,
    ) -> None:
        self.points = points
        self.transient = transient
        """Whether the shard is dropped after one operation, so that lists are not worth making."""
        self._space = space or _Memory()
        self._hashes = hashes
        self._state: tuple[Layout, State] | None = None

    @property
    def hashes(self) -> np.ndarray:
        if self._hashes is None:
            self._hashes = frozen(self.points.hashes())
        return self._hashes

    def state(self, layout: Layout) -> State:
        if self._state is None or self._state[0] != layout:
            self._state = None
            self._state = layout, State(layout, self._space)
        return self._state[1]
