"""Copying large arrays between the host and the card.

A card copies at full speed only from pinned memory, and one core cannot fill that as fast as the
card drains it. So several threads each take pieces through a pinned buffer of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from spark_ccl.engines import machine

_PIECE = 8 << 20
_MOST_THREADS = 8


def to_card(array: np.ndarray, device: torch.device) -> torch.Tensor:
    tensor = torch.empty(array.shape, dtype=getattr(torch, array.dtype.name), device=device)
    fill(tensor, array)
    return tensor


def fill(tensor: torch.Tensor, array: np.ndarray) -> None:
    """Copy an array into a contiguous tensor of its type and shape."""
    source, target = np.ascontiguousarray(array).reshape(-1).view(np.uint8), _bytes_of(tensor)

    def copy(part: slice, buffer: torch.Tensor) -> None:
        np.copyto(buffer.numpy(), source[part])
        target[part].copy_(buffer)

    _in_pieces(copy, target)


def to_host(tensor: torch.Tensor) -> np.ndarray:
    array = np.empty(tensor.shape, str(tensor.dtype).removeprefix("torch."))
    source, target = _bytes_of(tensor.contiguous()), array.reshape(-1).view(np.uint8)

    def copy(part: slice, buffer: torch.Tensor) -> None:
        buffer.copy_(source[part])
        np.copyto(target[part], buffer.numpy())

    _in_pieces(copy, source)
    return array


def _bytes_of(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.view(-1).view(torch.uint8)


def _in_pieces(copy: Callable[[slice, torch.Tensor], None], on_card: torch.Tensor) -> None:
    size, is_cuda = len(on_card), on_card.is_cuda
    starts = range(0, size, _PIECE)
    threads = min(len(starts), _MOST_THREADS, machine.cores()) if size > _PIECE else 1
    # A new thread would use the default stream, and so not wait for the caller's work.
    stream = torch.cuda.current_stream(on_card.device) if is_cuda else None

    def work(first: int) -> None:
        buffer = torch.empty(min(size, _PIECE), dtype=torch.uint8, pin_memory=is_cuda)
        for start in starts[first::threads]:
            copy(slice(start, start + _PIECE), buffer[: size - start])

    def on_stream(first: int) -> None:
        with torch.cuda.stream(stream), torch.inference_mode():
            work(first)

    if threads == 1:
        work(0)
    else:
        with ThreadPoolExecutor(threads, "spark_ccl") as pool:
            list(pool.map(on_stream, range(threads)))
