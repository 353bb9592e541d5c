"""Exact copies that are no query's nearest rows, because enough copies have lower ids.

On Spark they are not sent to be searched, so that a mass of them makes no huge cluster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.joining.rows import Rows, order_of

_FEWEST_SEEN = 100
"""Fewer copies in a sample are not worth hashing every row for."""


class SpareCopies(NamedTuple):
    hashes: np.ndarray
    """Of the vectors that have many copies, rising."""
    last: pa.ChunkedArray
    """For each, the id after which its copies are spare."""

    @classmethod
    def seen_in(cls, sample: Rows, n: int) -> SpareCopies | None:
        """For n matches a query, n + 1 copies are needed, since one may be the query."""
        hashes, order = sample.points.hashes(), order_of(sample.names)
        order = order[np.argsort(hashes[order], kind="stable")]
        values, firsts, counts = np.unique(hashes[order], return_index=True, return_counts=True)
        many = counts > max(n + 1, _FEWEST_SEEN)
        last = sample.names["id"].take(order[firsts[many] + n])
        return cls(values[many], last) if many.any() else None

    def among(self, rows: Rows) -> np.ndarray:
        """Whether each row is one."""
        hashes = rows.points.hashes()
        places = self.hashes.searchsorted(hashes).clip(max=len(self.hashes) - 1)
        later = pc.greater(rows.names["id"], self.last.take(places))
        return (self.hashes[places] == hashes) & np.asarray(later, bool)
