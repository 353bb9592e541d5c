"""The user's rows, wherever they lie, and bringing them to the card: whole, in blocks or a sample.

They are checked on the card, since a pass over them on the host would outlast a whole fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from spark_ccl.errors import InputError
from spark_ccl.gpu import card, copying
from spark_ccl.gpu.rows import Rows
from spark_ccl.settings import LARGEST, SMALLEST
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.data.validation import as_numbers, from_array

_READ_AS_THEY_ARE = (
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
    *(torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
)
_BOOST = 2.0**600
"""Tiny rows are multiplied by this before they are squared, or their squares would underflow."""


@dataclass(frozen=True, eq=False)
class Source:
    pieces: list[Any]
    """Runs of rows, in order: NumPy arrays, or a single tensor that lies on the card."""
    weights: np.ndarray | None
    cosine: bool
    name: str = "points"
    """What error messages call the rows."""

    @classmethod
    def of_array(cls, array: Any, weights: Any, cosine: bool, name: str) -> Source:
        values = _in_place(array)
        if values is None:
            values = as_numbers(array, name)
        if weights is not None:
            given = _in_place(weights)
            weights = as_numbers(weights if given is None else given, "weights").astype(np.float64)
        source = cls([values], weights, cosine, name)
        if (checked := source.weights) is not None:
            allowed = (checked >= 0) & (checked <= LARGEST)
            if checked.shape != (len(source),) or not allowed.all():
                source._refuse()
        return source

    @classmethod
    def of_points(cls, parts: list[Points]) -> Source:
        """``parts`` must be dense."""
        weights = None
        if any(len(part.weights) for part in parts):
            weights = np.concatenate([part.weighted(np.ones(len(part))) for part in parts])
        return cls([part.rows.values for part in parts], weights, len(parts[0].rows.factors) > 0)

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    @property
    def d(self) -> int:
        return self.pieces[0].shape[1]

    @property
    def row_bytes(self) -> int:
        """What bringing one row to the card takes of its memory."""
        if isinstance(self.pieces[0], Tensor):
            return 0
        return self.d * np.result_type(*{piece.dtype for piece in self.pieces}).itemsize

    def whole(self, device: torch.device) -> Rows:
        return self._loaded(self.pieces, self.weights, device)

    def blocks(self, size: int, device: torch.device) -> Iterator[Rows]:
        """All the rows in order, at most ``size`` at a time."""
        done = 0
        for piece in self.pieces:
            for start in range(0, len(piece), size):
                block = piece[start : start + size]
                weights = None if self.weights is None else self.weights[done : done + len(block)]
                done += len(block)
                yield self._loaded([block], weights, device)

    def sample(self, size: int, random: np.random.Generator, device: torch.device) -> Rows:
        """``size`` rows, the heavier the likelier, with weights that make them stand for all."""
        weights = np.ones(len(self)) if self.weights is None else self.weights
        priorities = weights / (1 - random.random(len(self)))
        bar = np.partition(priorities, -size - 1)[-size - 1]
        chosen = priorities > bar
        masks = np.split(chosen, np.cumsum([len(piece) for piece in self.pieces])[:-1])
        pieces = [piece[np.flatnonzero(m)] for piece, m in zip(self.pieces, masks, strict=True)]
        return self._loaded(pieces, np.maximum(weights[chosen], bar), device)

    def _loaded(self, pieces: list[Any], weights: np.ndarray | None, device: torch.device) -> Rows:
        rows = Rows.of(pieces[0] if isinstance(pieces[0], Tensor) else _stacked(pieces, device))
        if weights is not None:
            rows = replace(rows, weights=copying.to_card(weights, device))
        if not len(rows):
            return rows
        peak = float(torch.stack(torch.aminmax(rows.values)).double().abs().max())
        if not peak <= LARGEST:
            self._refuse()
        if not self.cosine:
            return replace(rows, peak=peak)
        origin, labels = rows.factors.new_zeros(1, rows.d), rows.factors.new_zeros(len(rows))
        lengths = rows.measure(origin, labels).sqrt()
        if len(tiny := torch.nonzero(lengths < SMALLEST)[:, 0]):
            lengths[tiny] = torch.linalg.vector_norm(rows.points(tiny) * _BOOST, dim=1) / _BOOST
            if lengths.min() < 1e-300:
                self._refuse()
        return replace(rows, factors=1 / lengths, peak=1.0)

    def _refuse(self) -> NoReturn:
        """Some row is at fault. The host's own check finds it, and words the error."""
        from_array(self.pieces[0], self.weights, cosine=self.cosine, name=self.name)
        raise InputError(f"{self.name} changed while it was read. Pass a copy.")


def _in_place(array: Any) -> Tensor | None:
    """A tensor that shares the memory of an array on the card. None if it is not on the card."""
    if not isinstance(array, Tensor) and hasattr(array, "__cuda_array_interface__"):
        strided = array.__cuda_array_interface__.get("strides")
        array = torch.from_dlpack(array.copy() if strided else array)
    here = "cpu" if card.is_interpreted() else "cuda"
    if not isinstance(array, Tensor) or array.device.type != here or array.is_complex():
        return None
    tensor = array.detach().contiguous()
    if tensor.dtype == torch.bool:
        return tensor.view(torch.uint8)
    return tensor if tensor.dtype in _READ_AS_THEY_ARE else tensor.double()


def _stacked(pieces: list[np.ndarray], device: torch.device) -> Tensor:
    dtype, sizes = np.result_type(*{piece.dtype for piece in pieces}), list(map(len, pieces))
    shape = sum(sizes), pieces[0].shape[1]
    values = torch.empty(shape, dtype=getattr(torch, dtype.name), device=device)
    for target, piece in zip(values.split(sizes), pieces, strict=True):
        copying.fill(target, piece.astype(dtype, copy=False))
    return values
