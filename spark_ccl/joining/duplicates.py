"""Deciding which rows to drop.

The result is that of taking the rows in order, and keeping each one unless a kept row is within the
threshold. A round lists only a few of the earliest matches of each row, so a mass of copies makes
no mass of pairs. The few rows that those lists leave undecided get longer ones in the next round.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_ccl.fitting.results import Progress
from spark_ccl.joining.audit import audited_index
from spark_ccl.joining.index import Index
from spark_ccl.joining.masses import without_masses
from spark_ccl.joining.rows import order_of
from spark_ccl.joining.search import Wanted
from spark_ccl.joining.sides import Side
from spark_ccl.kernels.search import matching

_FIRST_ROOM, _GROWTH, _MOST_PLACES = 4, 16, 1 << 24
_ROUNDING = 1e-28
"""The squared distance that rounding can leave between unit rows of one direction."""


def dropped_rows(
    side: Side, similarity: float, recall: float, progress: Progress
) -> tuple[pa.Table, Index]:
    """The ``id``, ``duplicate_of`` and ``similarity`` of each row that is not kept."""
    wanted = Wanted(_FIRST_ROOM, 2 * (1 - similarity) + _ROUNDING, earliest=True)
    side, masses = without_masses(side, wanted.limit)
    index = audited_index(side, side, wanted, recall, progress)
    dropped: list[pa.Table] = []
    waiting = gone = None
    while waiting is None or len(waiting):
        matches = side.own_matches(index, wanted, waiting, gone)
        ids, found = matches.queries["id"].combine_chunks(), matches.found
        # Dropped rows were not searched, so a match that has no list of its own is kept.
        places = pc.index_in(found["id"], ids).fill_null(-1).to_numpy().astype(np.int64)
        fates = np.full(len(ids), matching.WAITING, np.int64)
        matching.settle(matches.starts, places, wanted.n, order_of(matches.queries), fates)
        duplicates = ids.take(np.flatnonzero(fates >= 0))
        dropped.append(_as_dropped(duplicates, found.take(fates[fates >= 0]), similarity))
        waiting = ids.take(np.flatnonzero(fates == matching.WAITING))
        gone = pa.concat_tables(dropped)["id"].combine_chunks()
        room = min(wanted.n * _GROWTH, _MOST_PLACES // max(len(waiting), 1), side.count)
        wanted = replace(wanted, n=max(room, _FIRST_ROOM))
    dropped += [_as_dropped(each.queries["id"], each.found, similarity) for each in masses]
    return pa.concat_tables(dropped), index


def _as_dropped(ids: pa.Array | pa.ChunkedArray, originals: pa.Table, least: float) -> pa.Table:
    cosines = np.maximum(1 - originals["squared"].to_numpy() / 2, least)
    return pa.table({"id": ids, "duplicate_of": originals["id"], "similarity": cosines})


def decisions(ids: pa.ChunkedArray, dropped: pa.Table) -> pa.Table:
    """``keep``, ``duplicate_of`` and ``similarity`` for these ids. A kept row has two nulls."""
    places = pc.index_in(ids, dropped["id"].combine_chunks())
    return dropped.drop(["id"]).take(places).add_column(0, "keep", places.is_null())
