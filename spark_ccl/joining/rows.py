"""Points with the ids that name them."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.shard.data.points import Points, concatenated

_ORDER = [("prefer", "descending"), ("id", "ascending")]


@dataclass(frozen=True, eq=False)
class Rows:
    names: pa.Table
    """Each row's ``id``, a whole number or text, and perhaps its ``prefer`` value."""
    points: Points

    @classmethod
    def numbered(cls, points: Points) -> Rows:
        return cls(pa.table({"id": np.arange(len(points))}), points)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        names = pa.concat_tables(part.names for part in parts).combine_chunks()
        filled = [part.points for part in parts if len(part)]
        return cls(names, concatenated(filled or [parts[0].points]))

    def __len__(self) -> int:
        return len(self.points)

    def take(self, indices: np.ndarray) -> Rows:
        return Rows(self.names.take(indices), self.points.take(indices))

    def in_order(self) -> Rows:
        return self.take(order_of(self.names))

    def chosen(self, ids: pa.Array | None, wanted: bool) -> Rows:
        """The rows with these ids if they are ``wanted``, or else the others. None leaves all."""
        if ids is None:
            return self
        return self.take(np.flatnonzero(np.asarray(pc.is_in(self.names["id"], ids)) == wanted))

    def sample(self, fraction: float, seed: int) -> Rows:
        return self.take(np.flatnonzero(self.draws(seed) < fraction))

    def draws(self, seed: int) -> np.ndarray:
        """A random number from 0 to 1 for each row, which depends on its id alone."""
        ids = self.names["id"]
        if pa.types.is_integer(ids.type):
            bits = ids.to_numpy().astype(np.uint64)
        else:
            bits = np.array([zlib.crc32(text.encode()) for text in ids.to_pylist()], np.uint64)
        bits += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
        for _ in range(3):
            bits ^= bits >> np.uint64(32)
            bits *= np.uint64(0xD6E8FEB86659FD93)
        return (bits >> np.uint64(11)) / 2.0**53


def sort_keys(names: pa.Table) -> list[tuple[str, str]]:
    """The order of rows: the highest ``prefer`` first and empty ones last, then the lowest id."""
    return [key for key in _ORDER if key[0] in names.column_names]


def order_of(names: pa.Table) -> np.ndarray:
    return pc.sort_indices(names, sort_keys(names)).to_numpy().astype(np.int64)
