"""Finding the centers that lie near each center, in memory that grows as k."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.ivf import cell_means, cell_pool
from spark_ccl.kernels.layout import DenseRows, Lists
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import EMPTY
from spark_ccl.shard.data.points import all_indices, as_points, assembled
from spark_ccl.shard.operation import DivisibleWork, sum_replies
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.scanner import Scanner, new_lists

_ALL_PAIRS = 16_384**2
"""Up to this many pairs of centers, the driver measures them all. Past it, the engine's cores
divide the work, and measure each center only against the _POOL centers around its cell.
"""
_POOL = 6144
_AT_A_TIME = 1024

Digest = Callable[[np.ndarray, Lists], tuple[np.ndarray, ...]]
"""Reduces some centers' lists to what the caller keeps, so that whole lists need not travel. It
takes the centers' numbers and their lists, and returns arrays with a row for each.
"""


def find_neighbours(
    engine: Engine,
    centers: Centers,
    places: np.ndarray,
    rows: np.ndarray,
    count: int,
    digest: Digest,
    strict: bool = False,
) -> list[np.ndarray]:
    """The digest of the ``count`` centers nearest to places[j], for each j of the rising ``rows``.

    ``places`` has a row for each center, and is the centers themselves or close to them. Unless
    ``strict``, rounding may decide which center gets the last place.
    """
    if len(rows) * len(places) <= _ALL_PAIRS:
        found = _Search(centers, places, rows, count, digest, strict)(0, 1)
    else:
        means = cell_means(centers.values, centers.transform)
        points = as_points(places)
        cells = Scanner(means, centers.transform, False).labels(points, all_indices(points))
        search = _PooledSearch(centers, places, rows, count, digest, strict, means, cells)
        found = engine.divide(search, "neighbours of the centers")
    joined = [np.empty((len(rows), *each.shape[1:]), each.dtype) for each in found.digests[0]]
    for some, arrays in zip(found.rows, found.digests, strict=True):
        for whole, array in zip(joined, arrays, strict=True):
            whole[rows.searchsorted(some)] = array
    return joined


class _Found(NamedTuple):
    rows: list[np.ndarray]
    digests: list[tuple[np.ndarray, ...]]


@dataclass(frozen=True, eq=False)
class _Search(DivisibleWork[_Found]):
    centers: Centers
    places: np.ndarray
    rows: np.ndarray
    count: int
    digest: Digest
    strict: bool

    def __call__(self, part: int, parts: int) -> _Found:
        rows, scanner = np.array_split(self.rows, parts)[part], self.centers.search(False).scanner
        scanner.prepare()

        def search(run: slice) -> _Found:
            batches = np.array_split(rows[run], (run.stop - run.start) // _AT_A_TIME + 1)
            return sum_replies(self._found(batch, scanner) for batch in batches)

        return sum_replies(scanner.by_tiles(search, len(rows), scanner.d + 4 * self.count))

    def _found(self, rows: np.ndarray, scanner: Scanner, pool: np.ndarray | None = None) -> _Found:
        """``pool`` has the numbers of the scanner's centers, if it does not hold all."""
        places = assembled(DenseRows(self.places, EMPTY), EMPTY, scanner.d, math.inf).take(rows)
        lists = new_lists(len(rows), self.count)
        scanner.scan(places, all_indices(places), lists, self.strict)
        if pool is not None:
            lists.ids[:] = pool[lists.ids]
        return _Found([rows], [self.digest(rows, lists)])


@dataclass(frozen=True, eq=False)
class _PooledSearch(_Search):
    means: np.ndarray
    cells: np.ndarray
    """(k,) the nearest of the means to each place."""

    def __call__(self, part: int, parts: int) -> _Found:
        values, transform, prices = self.centers.values, self.centers.transform, self.centers.prices
        cells = self.cells[self.rows]
        ours = np.unique(cells)[part::parts]
        if not len(ours):
            return _Found([], [])
        unpriced = self.centers.cache.once("unpriced", lambda: Scanner(values, transform, False))
        table = unpriced.table(as_points(self.means[ours]))[:, : len(values)]

        def search(at: int) -> _Found:
            pool = cell_pool(table[at], _POOL, self.cells == ours[at])
            priced = None if prices is None else prices[pool]
            scanner = Scanner(values[pool], transform, False, priced)
            return self._found(self.rows[cells == ours[at]], scanner, pool)

        return sum_replies(threads.each(search, range(len(ours))))
