"""Messages between the driver and its own tasks."""

from __future__ import annotations

import io
import pickle
from typing import Any

import numpy as np

_LARGE = 1 << 21


class _Pickler(pickle.Pickler):
    """Leaves out the zeros of a large array, which most sums of sparse points are."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.size >= _LARGE and value.dtype == np.float64:
            present = value != 0
            if 2 * np.count_nonzero(present) < value.size:
                values = np.compress(present.reshape(-1), value)
                return _with_zeros, (value.shape, np.packbits(present), values.data.tobytes())
        return NotImplemented


def _with_zeros(shape: tuple[int, ...], present: np.ndarray, values: bytes) -> np.ndarray:
    array = np.zeros(shape)
    places = np.flatnonzero(np.unpackbits(present, count=array.size).view(bool))
    array.reshape(-1)[places] = np.frombuffer(values)
    return array


def dumps(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file, protocol=5).dump(value)
    return file.getvalue()


loads = pickle.loads
