"""A shard's half of seeding: weighing points, handing some over, and valuing candidates.

Points are drawn by their place in the order of their hashes, which no partitioning changes. A cell
is all the points whose hashes share their leading bits.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spark_ccl.kernels import picking, tally
from spark_ccl.kernels.layout import BLOCK, Tally
from spark_ccl.kernels.simd import LANES
from spark_ccl.shard.nearest import Nearest
from spark_ccl.shard.operation import Operation, new_stamp
from spark_ccl.shard.points import Points
from spark_ccl.shard.scanner import Scanner, View, rounded_up
from spark_ccl.shard.shard import Shard

_DENSE_VALUES = 1 << 24
"""Seeds are made dense in parts of at most this many values."""
_TABLE_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class Cover:
    """Seeds so far, in batches. A shard keeps each point's squared distance to the nearest."""

    batches: tuple[Points, ...] = ()
    stamps: tuple[int, ...] = ()

    def plus(self, batch: Points) -> Cover:
        return Cover((*self.batches, batch), (*self.stamps, new_stamp()))

    def nearest(self, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest seed, counting through the batches, and its squared distance."""
        n = len(shard.points)
        state = shard.state({"owners": ((n,), np.int32), "squared": ((n,), np.float64)})
        owners, squared = state["owners"], state["squared"]
        done = self.stamps.index(state.stamp) + 1 if state.stamp in self.stamps else 0
        state.begin()
        if not done:
            squared.fill(np.inf)
        first = sum(map(len, self.batches[:done]))
        for batch in self.batches[done:]:
            step = max(_DENSE_VALUES // batch.dimensions, 1)
            for start in range(0, len(batch), step):
                seeds = batch.dense_rows(np.arange(start, min(start + step, len(batch))))
                labels, found = Nearest(seeds)(shard.points)
                np.copyto(owners, first + labels, where=found < squared)
                np.minimum(squared, found, out=squared)
                first += len(seeds)
        state.commit(self.stamps[-1])
        return owners, squared


@dataclass(frozen=True, eq=False)
class Odds:
    """A point's mass: its weight times ``flat`` plus its squared distance to the cover."""

    cover: Cover = field(default_factory=Cover)
    flat: float = 0.0
    barred: np.ndarray | None = None
    """The hashes of points that have no mass."""

    def squared(self, shard: Shard) -> np.ndarray:
        return self.cover.nearest(shard)[1] if self.cover.batches else np.zeros(len(shard.points))

    def masses(self, shard: Shard) -> np.ndarray:
        masses = shard.points.weighted(self.squared(shard) + self.flat)
        if self.barred is not None:
            masses[np.isin(shard.hashes, self.barred)] = 0
        return masses


@dataclass(frozen=True, eq=False)
class Cells:
    prefixes: np.ndarray
    """uint64, rising."""
    bits: int

    def members(self, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points that lie in these cells, and the position of each one's cell."""
        if not self.bits:
            return np.arange(len(hashes)), np.zeros(len(hashes), np.int64)
        # A table of leading bits rules most points out sooner than a search would.
        coarse = min(self.bits, 20)
        table = np.zeros(1 << coarse, bool)
        table[self.prefixes >> np.uint64(self.bits - coarse)] = True
        maybe = np.flatnonzero(table[(hashes >> np.uint64(64 - coarse)).view(np.int64)])
        leading = hashes[maybe] >> np.uint64(64 - self.bits)
        places = np.searchsorted(self.prefixes, leading).clip(max=len(self.prefixes) - 1)
        inside = self.prefixes[places] == leading
        return maybe[inside], places[inside]


class Masses(NamedTuple):
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Weigh(Operation[Masses]):
    """The mass in each of the 2**bits parts of each cell."""

    odds: Odds
    cells: Cells
    bits: int

    @property
    def reply_bytes(self) -> int:
        return 8 * len(self.cells.prefixes) << self.bits

    @property
    def work(self) -> int:
        return sum(map(len, self.odds.cover.batches[-1:]))

    def __call__(self, shard: Shard) -> Masses:
        members, places = self.cells.members(shard.hashes)
        parts = shard.hashes[members] << np.uint64(self.cells.bits) >> np.uint64(64 - self.bits)
        bins = (places << self.bits) + parts.view(np.int64)
        count = len(self.cells.prefixes) << self.bits
        return Masses(np.bincount(bins, self.odds.masses(shard)[members], count).astype(float))


class Found(NamedTuple):
    """For each shard, its distinct points in the cells that were asked for."""

    points: list[Points]
    hashes: list[np.ndarray]
    masses: list[np.ndarray]
    squared: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Fetch(Operation[Found]):
    odds: Odds
    cells: Cells

    def __call__(self, shard: Shard) -> Found:
        members, _ = self.cells.members(shard.hashes)
        masses = self.odds.masses(shard)[members]
        members, masses = members[masses > 0], masses[masses > 0]
        hashes, first, twin = np.unique(shard.hashes[members], True, True)
        chosen = members[first]
        masses = np.bincount(twin, masses, len(hashes))
        squared = self.odds.squared(shard)[chosen]
        return Found([shard.points.take(chosen)], [hashes], [masses], [squared])


@dataclass(frozen=True, eq=False)
class Count(Operation[Tally]):
    """The sums of the points that are nearest to each seed."""

    cover: Cover

    @property
    def reply_bytes(self) -> int:
        return sum(8 * len(batch) * batch.dimensions for batch in self.cover.batches)

    def __call__(self, shard: Shard) -> Tally:
        points, k = shard.points, sum(map(len, self.cover.batches))
        owners, squared = self.cover.nearest(shard)
        sums = np.zeros((k, points.dimensions))
        tally.add_rows(points.rows, points.weights, owners, sums)
        ones = np.ones(len(points))
        amounts = points.weighted(ones), ones, points.weighted(squared)
        return Tally(sums, *(np.bincount(owners, each, k) for each in amounts))


@dataclass(frozen=True, eq=False)
class Gains(Operation[Masses]):
    """How much the cost would fall if each candidate alone were added to the cover."""

    cover: Cover
    candidates: np.ndarray
    view: View
    mean_weight: float

    def __call__(self, shard: Shard) -> Masses:
        points, unit = shard.points, self.view.scale**2
        scanner = Scanner(self.candidates, self.view, points.sparse)
        nearest = (self.cover.nearest(shard)[1] * unit).astype(np.float32)
        weights = (points.weighted(np.ones(len(points))) / self.mean_weight).astype(np.float32)
        step = max(_TABLE_VALUES // len(self.candidates), 1)
        gains, scratch = np.zeros(rounded_up(scanner.k, BLOCK)), np.empty(LANES, np.float32)
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            table = scanner.table(points[part])
            picking.add_gains(table, nearest[part], weights[part], scratch, gains)
        return Masses(gains[: scanner.k] * self.mean_weight / unit)
