"""The best matches of some queries, among the members of the clusters that each visits.

When a table is joined with itself, a visit is *mutual*: the members take matches from their
visitors too. A pair is then found if either row visits the other, which takes far fewer visits.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.joining.rows import Rows, order_of
from spark_ccl.kernels.search import matching
from spark_ccl.kernels.search.matching import NO_MATCH, MatchLists
from spark_ccl.shard import threads
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.search.scanner import Scanner, by_cluster
from spark_ccl.shard.search.transform import Float32Transform

_CELL_ROWS, _CELL_VALUES = 1024, 1 << 22
"""The most that a *cell* holds. That is a run of one cluster's members, which is scored at once."""
_MOST_VISITORS, _MOST_PLACES = 1 << 13, 1 << 20
"""The most visitors that a thread takes to a cell at a time, and the most places in their lists."""


@dataclass(frozen=True)
class Wanted:
    """Which matches a query wants."""

    n: int
    limit: float = math.inf
    """The largest squared distance."""
    same: bool = True
    """Whether the queries are rows of the searched table. None then matches itself."""
    earliest: bool = False
    """Whether to take the first rows that come before the query, and not the nearest."""


class Visits(NamedTuple):
    """The clusters that each query visits, nearest first."""

    counts: np.ndarray
    clusters: np.ndarray
    """The queries' lists, end to end."""
    first: int = 0
    """The first of the consecutive queries that these lists belong to."""

    @classmethod
    def of(cls, lists: np.ndarray, first: int = 0) -> Visits:
        """From ``Index.lists``."""
        listed = lists >= 0
        return cls(listed.sum(axis=1), lists[listed], first)


class _Turn(NamedTuple):
    """The members of a cluster or of a cell, by their keys, and the queries that visit them."""

    keys: np.ndarray
    visitors: np.ndarray
    mutual: bool


def search(
    queries: Rows,
    visits: Iterable[Visits],
    rows: Rows,
    labels: np.ndarray,
    wanted: Wanted,
    mutual: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Places in ``rows`` and squared distances, each (queries, n). An empty place holds -1.

    For ``mutual`` visits, ``queries`` and ``rows`` must be the same.
    """
    order = order_of(rows.names)  # A row's key is its place in this order.
    shape = len(queries), wanted.n
    lists = MatchLists(
        _own_keys(queries, rows, order, wanted),
        np.full(shape, NO_MATCH, np.int32),
        np.full(shape, wanted.limit, np.float64),
        float(wanted.limit),
        wanted.earliest,
    )
    if len(queries) and len(rows):
        for some in visits:
            turns = _turns(some, labels.astype(np.int32), order, mutual)
            _visit_all(queries.points, rows.points, order, turns, lists)
    places = np.append(order, -1)[np.minimum(lists.keys, len(rows))]
    lists.squared[places < 0] = np.inf
    return places, lists.squared


def search_all(queries: Rows, rows: Rows, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
    """The same by brute force."""
    visits = Visits.of(np.zeros((len(queries), 1), np.int32))
    return search(queries, [visits], rows, np.zeros(len(rows), np.int32), wanted)


def _own_keys(queries: Rows, rows: Rows, order: np.ndarray, wanted: Wanted) -> np.ndarray:
    """Each query's key among the rows, or -1. For the earliest: how many rows come before it."""
    if not wanted.same:
        return np.full(len(queries), -1, np.int32)
    if queries is rows:
        return np.argsort(order).astype(np.int32)
    if not wanted.earliest:
        ids = rows.names["id"].take(order).combine_chunks()
        return pc.index_in(queries.names["id"], ids).fill_null(-1).to_numpy().astype(np.int32)
    # The sort is stable, so a query stays ahead of itself as a row.
    both = order_of(pa.concat_tables([queries.names, rows.names]))
    is_row, own = both >= len(queries), np.empty(len(queries), np.int32)
    own[both[~is_row]] = np.cumsum(is_row)[~is_row]
    return own


def _turns(visits: Visits, labels: np.ndarray, order: np.ndarray, mutual: bool) -> Iterator[_Turn]:
    """All queries first visit their nearest cluster, whose matches rule out most other rows."""
    k = int(max(labels.max(), visits.clusters.max())) + 1
    keys, starts = by_cluster(np.arange(len(labels), dtype=np.int32), labels[order, None], k)
    asking = np.arange(visits.first, visits.first + len(visits.counts), dtype=np.int32)
    owners, turns = np.repeat(asking, visits.counts), visits.clusters.astype(np.int32) + np.int32(k)
    nearest = np.cumsum(visits.counts, dtype=np.int64) - visits.counts
    # The first turn's visits are not mutual, so it is only for members, who all visit each other.
    turns[nearest[labels[asking] == visits.clusters[nearest]] if mutual else nearest] -= k
    ordered, firsts = by_cluster(np.arange(len(turns), dtype=np.int32), turns[:, None], 2 * k)
    return (
        _Turn(
            keys[starts[turn % k] : starts[turn % k + 1]],
            owners.take(ordered[firsts[turn] : firsts[turn + 1]]),
            mutual and turn >= k,
        )
        for turn in np.flatnonzero(np.diff(firsts)).tolist()
    )


def _cells(
    turns: Iterable[_Turn], order: np.ndarray, size: int, lists: MatchLists
) -> Iterator[_Turn]:
    """The same turns, cut into cells, without the visitors that can gain nothing."""
    for members, everyone, mutual in turns:
        still_open = everyone
        for start in range(0, len(members), size):
            own = members[start : start + size]
            if mutual and lists.squared[order[own], -1].any():
                yield _Turn(own, everyone, True)
                continue
            if start:
                # In a huge cluster of copies, the first cell gives nearly all visitors their lists.
                closed = lists.keys[still_open, -1] < own[0]
                if lists.earliest:
                    closed |= lists.own[still_open] <= own[0]
                else:
                    closed &= lists.squared[still_open, -1] == 0
                still_open = still_open[~closed]
            yield _Turn(own, still_open, False)


def _visit_all(
    queries: Points, rows: Points, order: np.ndarray, turns: Iterable[_Turn], lists: MatchLists
) -> None:
    """Threads take cells from a queue. Each fills lists of its own, and then merges them in.

    They read the shared lists without the lock, since a list's worst match only gets better.
    """
    size = min(_CELL_ROWS, max(_CELL_VALUES // rows.dimensions, 1))
    # Sparse visitors are quick to score, so it takes more of them to repay preparing a cell.
    most = int(_MOST_VISITORS * rows.dimensions / max(queries.row_values, 1))
    most = min(most, _MOST_PLACES // min(lists.keys.shape[1], size))
    queue = (
        cell._replace(visitors=cell.visitors[start : start + most])
        for cell in _cells(turns, order, size, lists)
        for start in range(0, len(cell.visitors), most)
    )
    taking, merging = threading.Lock(), threading.Lock()

    def take() -> _Turn | None:
        with taking:
            return next(queue, None)

    def serve(_: int) -> None:
        try:
            for keys, visitors, mutual in iter(take, None):
                members = order[keys].astype(np.int32)
                hosts = members if mutual else members[:0]
                found = _blank(lists, visitors, len(keys)), _blank(lists, hosts, len(visitors))
                scanner = _prepared(rows, members, queries)
                scratch, panels = scanner.new_scratch(), scanner.fastest_panels
                given = scanner.codebook, panels, keys, *found, scratch
                matching.match(queries.packed, visitors, *given, np.empty_like(scratch.values))
                with merging:
                    matching.take_in(lists, visitors, found[0])
                    matching.take_in(lists, hosts, found[1])
        finally:
            with taking:
                queue.close()  # After an error or Ctrl-C, leave the others nothing to take.

    threads.each(serve, range(min(threads.available(), len(queries) * len(rows) // 10**5 + 1)))


def _blank(lists: MatchLists, queries: np.ndarray, offers: int) -> MatchLists:
    """Empty lists for so many offers, which take only what would enter these queries' lists."""
    shape = len(queries), min(lists.keys.shape[1], offers)
    arrays = np.empty(shape[0], np.int32), np.empty(shape, np.int32), np.empty(shape)
    blank = MatchLists(*arrays, lists.limit, lists.earliest)
    matching.clear(lists, queries, blank)
    return blank


def _prepared(rows: Points, members: np.ndarray, queries: Points) -> Scanner:
    """A cell's rows as centers. Images are taken from their middle, so that 16 bits suffice."""
    values = np.zeros((len(members), rows.dimensions))
    matching.widen(rows.packed, members, values)
    fractions, exponents = np.frexp(values[:: -(-len(values) // 16)].mean(axis=0))
    shift = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
    scale = 2.0 ** min(40 - math.frexp(max(rows.peak, queries.peak))[1], 400)
    transform = Float32Transform(shift, scale, use_int16=16 <= rows.dimensions <= 16384)
    return Scanner(values, transform, queries.sparse)
