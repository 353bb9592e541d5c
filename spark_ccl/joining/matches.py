"""Matches by their ids, in which form those from different parts of a table are merged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.joining.rows import Rows, sort_keys
from spark_ccl.joining.search import Wanted, search_all
from spark_ccl.shard.search.exact import distances_of


class Matches(NamedTuple):
    """The lists of the queries that have a match."""

    queries: pa.Table
    """Their names, as ``Rows`` has them."""
    counts: np.ndarray
    found: pa.Table
    """The lists end to end, each with its best first: a row's name, and ``squared``."""

    @classmethod
    def of(cls, queries: pa.Table, rows: Rows, places: np.ndarray, squared: np.ndarray) -> Matches:
        """From the result of ``search``."""
        filled = places >= 0
        counts = filled.sum(axis=1, dtype=np.int32)
        found = rows.names.take(places[filled]).append_column("squared", pa.array(squared[filled]))
        return cls(queries.take(np.flatnonzero(counts)), counts[counts > 0], found)

    @classmethod
    def by_brute_force(cls, queries: Rows, rows: Rows, wanted: Wanted) -> Matches:
        return cls.of(queries.names, rows, *search_all(queries, rows, wanted))

    @classmethod
    def joined(cls, parts: Sequence[Matches]) -> Matches:
        queries, counts, found = zip(*parts, strict=True)
        return cls(pa.concat_tables(queries), np.concatenate(counts), pa.concat_tables(found))

    @property
    def starts(self) -> np.ndarray:
        """Where each list starts, and where the last ends."""
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.int64)])

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def merged(self, wanted: Wanted) -> Matches:
        """One list for each query, with the n best of all its lists."""
        ids = self.queries["id"].combine_chunks().dictionary_encode()
        numbers, count = ids.indices.to_numpy(), len(ids.dictionary)
        owners, found = np.repeat(numbers, self.counts), self.found
        keys = sort_keys(found)
        if not wanted.earliest:
            # Most matches are beyond the end of one of their query's full lists, and need no sort.
            squared, full = found["squared"].to_numpy(), self.counts == wanted.n
            bars = np.full(count, np.inf)
            np.minimum.at(bars, numbers[full], squared[self.starts[1:][full] - 1])
            near = np.flatnonzero(squared <= bars[owners])
            owners, found, keys = owners[near], found.take(near), [("squared", "ascending"), *keys]
            # After mutual visits, a match can be in two lists.
            matched = found["id"].combine_chunks().dictionary_encode().indices.to_numpy()
            _, once = np.unique(owners.astype(np.int64) << 32 | matched, return_index=True)
            owners, found = owners[once], found.take(once)
        owned = found.append_column("owner", pa.array(owners))
        order = pc.sort_indices(owned, [("owner", "ascending"), *keys]).to_numpy()
        counts = np.bincount(owners, minlength=count)
        firsts = np.empty(count, np.int64)
        firsts[numbers] = np.arange(len(numbers))
        best = order[places_in_runs(counts) < wanted.n]
        return Matches(self.queries.take(firsts), np.minimum(counts, wanted.n), found.take(best))

    def as_table(self, cosine: bool) -> pa.Table:
        """What users get: a row for each match."""
        return pa.table(
            {
                "id": self.queries["id"].take(self.owners),
                "match": self.found["id"],
                "rank": places_in_runs(self.counts).astype(np.int32) + np.int32(1),
                "distance": distances_of(self.found["squared"].to_numpy(), cosine),
            }
        )


def places_in_runs(counts: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on within each of the runs that have these lengths."""
    starts = np.cumsum(counts, dtype=np.int64) - counts
    return np.arange(counts.sum(dtype=np.int64)) - np.repeat(starts, counts)
