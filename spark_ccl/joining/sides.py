"""What holds the queries and the searched rows, and the kind that holds them in this process."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import pyarrow as pa

from spark_ccl.joining.index import Index
from spark_ccl.joining.matches import Matches
from spark_ccl.joining.rows import Rows
from spark_ccl.joining.search import Visits, Wanted, search

T = TypeVar("T")
_MOST_VISITS = 1 << 26
"""Queries are taken in runs with this many visits, each of which needs 16 bytes."""


class Side(Protocol):
    """The rows of one table, wherever they are."""

    @property
    def count(self) -> int: ...

    @property
    def dimensions(self) -> int: ...

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        """The task's reply for each part of the rows."""

    def true_matches(self, queries: Rows, wanted: Wanted) -> Matches:
        """The matches among these rows of a few queries, by brute force."""

    def filtered(self, choose: Callable[[Rows], Rows], count: int) -> Side:
        """The rows that ``choose`` leaves of each part, which are ``count`` in all."""

    def own_matches(
        self, index: Index, wanted: Wanted, only: pa.Array | None, without: pa.Array | None
    ) -> Matches:
        """The matches of ``only`` these ids, or of all, among the rows ``without`` those."""


@dataclass(frozen=True, eq=False)
class LocalSide:
    rows: Rows

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def dimensions(self) -> int:
        return self.rows.points.dimensions

    def gather(self, task: Callable[[Rows], T]) -> list[T]:
        return [task(self.rows)]

    def true_matches(self, queries: Rows, wanted: Wanted) -> Matches:
        return Matches.by_brute_force(queries, self.rows, wanted)

    def filtered(self, choose: Callable[[Rows], Rows], count: int) -> Side:
        return LocalSide(choose(self.rows))

    def own_matches(
        self, index: Index, wanted: Wanted, only: pa.Array | None, without: pa.Array | None
    ) -> Matches:
        queries, rows = self.rows.chosen(only, True), self.rows.chosen(without, False)
        return Matches.of(queries.names, rows, *search_by_index(queries, rows, index, wanted))


def samples_of(side: Side, sizes: dict[int, float]) -> list[Rows]:
    """For each seed, about so many rows, in a random order that no partitioning changes."""
    fractions = {seed: size / side.count for seed, size in sizes.items()}
    replies = side.gather(lambda rows: [rows.sample(fractions[seed], seed) for seed in fractions])
    samples = (Rows.joined(parts).in_order() for parts in zip(*replies, strict=True))
    return [
        rows.take(np.argsort(rows.draws(seed), kind="stable"))
        for seed, rows in zip(sizes, samples, strict=True)
    ]


def search_by_index(
    queries: Rows, rows: Rows, index: Index, wanted: Wanted
) -> tuple[np.ndarray, np.ndarray]:
    """As ``search``, with each query visiting the clusters of its candidate list."""
    step = max(_MOST_VISITS // index.probes, 1)
    visits: Iterator[Visits] = (
        Visits.of(index.lists(queries.points[first : first + step]), first)
        for first in range(0, len(queries), step)
    )
    if queries is rows and len(rows) <= step:
        lists = index.lists(rows.points)
        visits, labels = iter([Visits.of(lists)]), lists[:, 0]
    else:
        labels = index.labels(rows.points)
    return search(queries, visits, rows, labels, wanted, index.mutual)
