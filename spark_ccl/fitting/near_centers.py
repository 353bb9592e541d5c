"""Finding the centers that lie near each center, in memory that grows as k."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spark_ccl.engines.engine import Engine, on_this_machine
from spark_ccl.kernels.layout import Lists
from spark_ccl.shard.inverted import InvertedFile
from spark_ccl.shard.operation import Division
from spark_ccl.shard.points import Points, as_points
from spark_ccl.shard.scanner import Scanner, View, everyone, new_lists
from spark_ccl.shard.sums import add_up
from spark_ccl.shard.work import Centers

_ALL_PAIRS = 16_384**2
"""Up to this many pairs of centers, the driver measures them all. Past it, the engine's cores
measure each center against a pool."""
_POOL = 6144
_AT_A_TIME = 1024

Digest = Callable[[np.ndarray, Lists], tuple[np.ndarray, ...]]
"""Makes, from some centers' numbers and their lists, arrays with a row for each of them."""


def near_centers(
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
        found = on_this_machine(_Search(centers, places, rows, count, digest, strict))
    else:
        means = _cell_means(centers.values, centers.view)
        points = as_points(places)
        cells = Scanner(means, centers.view, False).labels(points, everyone(points))
        search = _PooledSearch(centers, places, rows, count, digest, strict, means, cells)
        found = engine.divide(search, "neighbours of the centers")
    order = np.argsort(np.concatenate(found.rows))
    return [np.concatenate(arrays)[order] for arrays in zip(*found.digests, strict=True)]


class _Found(NamedTuple):
    rows: list[np.ndarray]
    digests: list[tuple[np.ndarray, ...]]


@dataclass(frozen=True, eq=False)
class _Search(Division[_Found]):
    centers: Centers
    places: np.ndarray
    rows: np.ndarray
    count: int
    digest: Digest
    strict: bool

    def __call__(self, part: int, parts: int) -> _Found:
        found = _Found([], [])
        for rows, scanner, pool in self._batches(part, parts):
            points, lists = as_points(self.places[rows]), new_lists(len(rows), self.count)
            scanner.scan(points, everyone(points), lists, self.strict)
            if pool is not None:
                lists.ids[:] = pool[lists.ids]
            found.rows.append(rows)
            found.digests.append(self.digest(rows, lists))
        return found

    def _batches(
        self, part: int, parts: int
    ) -> Iterator[tuple[np.ndarray, Scanner, np.ndarray | None]]:
        """Some rows, a scanner for them, and the centers that it holds if they are not all."""
        rows = np.array_split(self.rows, parts)[part]
        for start in range(0, len(rows), _AT_A_TIME):
            yield rows[start : start + _AT_A_TIME], self.centers.search(False).scanner, None


@dataclass(frozen=True, eq=False)
class _PooledSearch(_Search):
    means: np.ndarray
    cells: np.ndarray
    """(k,) the nearest of the means to each place."""

    def _batches(
        self, part: int, parts: int
    ) -> Iterator[tuple[np.ndarray, Scanner, np.ndarray | None]]:
        values, view, prices = self.centers.values, self.centers.view, self.centers.prices
        cells = self.cells[self.rows]
        ours = np.unique(cells)[part::parts]
        if not len(ours):
            return
        unpriced = self.centers.prepared.once("unpriced", lambda: Scanner(values, view, False))
        table = unpriced.table(as_points(self.means[ours]))[:, : len(values)]
        for cell, squared in zip(ours, table, strict=True):
            pool = _pool(squared, _POOL, self.cells == cell)
            scanner = Scanner(values[pool], view, False, None if prices is None else prices[pool])
            yield self.rows[cells == cell], scanner, pool


def inverted_file(centers: np.ndarray, view: View, pool: int) -> InvertedFile:
    """About √k cells. A pool has its cell's centers, and the ``pool`` nearest to their mean."""
    means = _cell_means(centers, view)
    table = Scanner(centers, view, False).table(as_points(means))[:, : len(centers)]
    cells = table.argmin(axis=0)
    pools = (_pool(squared, pool, cells == cell) for cell, squared in enumerate(table))
    return InvertedFile(means, tuple(pools))


@dataclass(frozen=True, eq=False)
class Regions:
    """About √k regions of the space, numbered so that near ones have near numbers."""

    means: np.ndarray
    view: View

    @classmethod
    def around(cls, centers: np.ndarray, view: View) -> Regions:
        return cls(_in_order(_cell_means(centers, view)), view)

    def __call__(self, points: Points) -> np.ndarray:
        return Scanner(self.means, self.view, points.sparse).labels(points, everyone(points))


def _in_order(means: np.ndarray) -> np.ndarray:
    """Halved along their main axis, and each half likewise."""
    if len(means) < 3:
        return means
    offsets = means - means.mean(axis=0)
    axis = np.linalg.svd(offsets, full_matrices=False)[2][0]
    halves = np.array_split(means[np.argsort(offsets @ axis)], 2)
    return np.concatenate([_in_order(half) for half in halves])


def _cell_means(centers: np.ndarray, view: View) -> np.ndarray:
    """About √k of them, from two rounds of k-means on the centers."""
    points, means = as_points(centers), centers[:: math.isqrt(len(centers))].copy()
    for _ in range(2):
        labels = Scanner(means, view, False).labels(points, everyone(points))
        offsets = np.zeros_like(means)
        add_up(points, labels, means, offsets)
        means += offsets / np.maximum(np.bincount(labels, minlength=len(means)), 1)[:, None]
    return means


def _pool(squared: np.ndarray, size: int, members: np.ndarray) -> np.ndarray:
    """A cell's ``members`` (k,) bool, and the ``size`` centers at the least distance from it."""
    last = min(size, len(squared)) - 1
    members[np.flatnonzero(squared <= np.partition(squared, last)[last])[: 2 * size]] = True
    return np.flatnonzero(members).astype(np.int32)
