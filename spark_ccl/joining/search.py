"""The best matches of some queries, among the members of the clusters that each visits.

When a table is joined with itself, a visit is *mutual*: the members take matches from their
visitors too. A pair is then found if either row visits the other, which takes far fewer visits.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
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
_WAVE_VALUES = 1 << 22
"""About how much of the rows is prepared as cells at a time."""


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


class _Cell(NamedTuple):
    keys: np.ndarray
    visitors: np.ndarray
    hosts: np.ndarray
    """The members as queries, if they take matches from these visitors. If not, it is empty."""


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
        points, d = queries.points, rows.points.dimensions
        size = min(_CELL_ROWS, max(_CELL_VALUES // d, 1))
        cells = chain.from_iterable(
            _cells(some, labels.astype(np.int32), order, size, lists, mutual) for some in visits
        )
        prepare = partial(_prepared, rows.points, order, points)
        while wave := list(islice(cells, max(_WAVE_VALUES // (size * max(d, 128)), 1))):
            scanners = threads.each(prepare, wave)
            pairs = sum(len(cell.keys) * len(cell.visitors) for cell in wave)
            each = pairs / len(queries) * (points.row_values + 10) * threads.PER_PRODUCT / 4
            # Threads divide the queries, so that no two write to one list. What they find for the
            # hosts is kept apart until all have finished.
            visit = partial(_visit, points, wave, scanners, lists)
            for cell, hosts in chain(*threads.divided(visit, len(queries), each)):
                matching.take_in(lists, cell.hosts, hosts)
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


def _cells(
    visits: Visits,
    labels: np.ndarray,
    order: np.ndarray,
    size: int,
    lists: MatchLists,
    mutual: bool,
) -> Iterator[_Cell]:
    """Every cell with its visitors, rising.

    All queries first visit their nearest cluster, whose matches rule out most rows of the others.
    """
    k = int(max(labels.max(), visits.clusters.max())) + 1
    keys, starts = by_cluster(np.arange(len(labels), dtype=np.int32), labels[order, None], k)
    asking = np.arange(visits.first, visits.first + len(visits.counts), dtype=np.int32)
    owners, turns = np.repeat(asking, visits.counts), visits.clusters.astype(np.int32) + np.int32(k)
    nearest = np.cumsum(visits.counts, dtype=np.int64) - visits.counts
    # The first turn's visits are not mutual, so it is only for members, who all visit each other.
    turns[nearest[labels[asking] == visits.clusters[nearest]] if mutual else nearest] -= k
    ordered, firsts = by_cluster(np.arange(len(turns), dtype=np.int32), turns[:, None], 2 * k)
    for turn in np.flatnonzero(np.diff(firsts)).tolist():
        members = keys[starts[turn % k] : starts[turn % k + 1]]
        everyone = still_open = owners.take(ordered[firsts[turn] : firsts[turn + 1]])
        for start in range(0, len(members), size):
            own = members[start : start + size]
            if mutual and turn >= k and lists.squared[order[own], -1].any():
                yield _Cell(own, everyone, order[own])
                continue
            if start:
                # In a huge cluster of copies, the first cell gives nearly all visitors their lists.
                closed = lists.keys[still_open, -1] < own[0]
                if lists.earliest:
                    closed |= lists.own[still_open] <= own[0]
                else:
                    closed &= lists.squared[still_open, -1] == 0
                still_open = still_open[~closed]
            if len(still_open):
                yield _Cell(own, still_open, order[:0])


def _prepared(rows: Points, order: np.ndarray, queries: Points, cell: _Cell) -> Scanner:
    """The cell's rows as centers. Images are taken from their middle, so that 16 bits suffice."""
    values = np.zeros((len(cell.keys), rows.dimensions))
    matching.widen(rows.packed, order[cell.keys], values)
    fractions, exponents = np.frexp(values[:: -(-len(values) // 16)].mean(axis=0))
    shift = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
    scale = 2.0 ** min(40 - math.frexp(max(rows.peak, queries.peak))[1], 400)
    transform = Float32Transform(shift, scale, use_int16=16 <= rows.dimensions <= 16384)
    scanner = Scanner(values, transform, queries.sparse)
    scanner.prepare()
    return scanner


def _visit(
    queries: Points, wave: list[_Cell], scanners: list[Scanner], lists: MatchLists, part: slice
) -> list[tuple[_Cell, MatchLists]]:
    """Let this part of the queries visit the cells. Returns what each cell's hosts have found."""
    scratch, found = max(scanners, key=lambda scanner: scanner.k).new_scratch(), []
    spare = np.empty(len(scratch.squares), np.int32), np.empty_like(scratch.values)
    ends, n = np.array([part.start, part.stop], np.int32), lists.keys.shape[1]
    for cell, scanner in zip(wave, scanners, strict=True):
        visitors = cell.visitors[slice(*cell.visitors.searchsorted(ends))]
        if len(visitors):
            # A host wants only what would enter its own list.
            worst = lists.squared[cell.hosts, -1:].repeat(n, axis=1)
            hosts = lists._replace(keys=np.full(worst.shape, NO_MATCH, np.int32), squared=worst)
            given = scanner.codebook, scanner.fastest_panels, cell.keys, lists, hosts, scratch
            matching.match(queries.packed, visitors, *given, *spare)
            found += [(cell, hosts)] * (len(worst) > 0)
    return found
