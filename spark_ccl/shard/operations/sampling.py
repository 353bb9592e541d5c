"""A shard's half of seeding: weighing points, handing some over, and valuing candidate seeds.

A point's *mass* is its chance of being drawn, before that is divided by the total. Points are drawn
by their place in the order of their hashes, which no partitioning changes. A *bucket* is all the
points whose hashes have the same leading bits. ``fitting.drawing`` is the driver's half.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from spark_ccl.kernels import picking
from spark_ccl.kernels.arithmetic.simd import LANES
from spark_ccl.kernels.layout import BLOCK
from spark_ccl.shard import threads
from spark_ccl.shard.arrays import read_only, rounded_up
from spark_ccl.shard.cache import CenterCache
from spark_ccl.shard.data.points import Points
from spark_ccl.shard.operation import Operation, new_stamp
from spark_ccl.shard.rounds.sums import SumChanges, whole_sums
from spark_ccl.shard.search.exact import NearestCenters
from spark_ccl.shard.search.ivf import InvertedFile
from spark_ccl.shard.search.scanner import Scanner, plain_codebook
from spark_ccl.shard.search.transform import Float32Transform
from spark_ccl.shard.shard import Shard, State

_DENSE_VALUES = 1 << 24
"""Seeds are made dense in parts of at most this many values."""
_TABLE_VALUES = 1 << 17


class SeedBatch(NamedTuple):
    seeds: Points
    """With an ``ivf``, their ``peak`` must be that of all the points, since it sets the images'
    scale.
    """
    stamp: int
    ivf: InvertedFile | None
    """With it, a point finds a near seed of the batch, which is not always the nearest."""
    cache: CenterCache


@dataclass(frozen=True, eq=False)
class SeedSet:
    """The seeds so far, in the batches in which they were drawn.

    A shard keeps each point's nearest seed as its state, so a pass measures only the new batches.
    """

    batches: tuple[SeedBatch, ...] = ()

    def __len__(self) -> int:
        return sum(len(batch.seeds) for batch in self.batches)

    def plus(self, seeds: Points, ivf: InvertedFile | None = None) -> SeedSet:
        return SeedSet((*self.batches, SeedBatch(seeds, new_stamp(), ivf, CenterCache())))

    def dense_rows(self) -> np.ndarray:
        return np.concatenate([batch.seeds.dense_rows() for batch in self.batches])

    def nearest(self, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest seed, numbered across all the batches, and its squared distance."""
        n, stamps = len(shard.points), [batch.stamp for batch in self.batches]
        state = shard.state({"owners": ((n,), np.int32), "squared": ((n,), np.float64)})
        owners, squared = state["owners"], state["squared"]
        done = stamps.index(state.stamp) + 1 if state.stamp in stamps else 0
        state.begin()
        if not done:
            squared.fill(np.inf)
        first = len(SeedSet(self.batches[:done]))
        for batch in self.batches[done:]:
            for count, labels, found in _searches(batch, shard.points):
                keep = partial(_keep_nearer, read_only(labels), read_only(found), first, state)
                threads.divided(keep, n, 3)
                first += count
        state.commit(stamps[-1])
        return owners, squared


def _keep_nearer(
    labels: np.ndarray, found: np.ndarray, first: int, state: State, part: slice
) -> None:
    own = state["owners"][part], state["squared"][part]
    picking.keep_nearer(labels[part], found[part], first, *own)


def _searches(batch: SeedBatch, points: Points) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each part of the batch: its size, and the points' labels and squared distances."""
    if batch.ivf is not None:

        def prepare() -> tuple[Scanner, Float32Transform]:
            seeds = batch.seeds.dense_rows()
            transform = Float32Transform.around(seeds, batch.seeds.peak, points.sparse)
            return Scanner(seeds, transform, points.sparse), transform

        scanner, transform = batch.cache.once(f"scanner-{points.sparse}", prepare)
        ids = batch.ivf.label(points, scanner, transform)[0]
        yield scanner.k, ids[:, 0], scanner.measure(points, ids)
        return
    step = max(_DENSE_VALUES // points.dimensions, 1)
    if len(batch.seeds) <= step and not points.sparse:
        nearest = batch.cache.once("nearest", lambda: NearestCenters(batch.seeds.dense_rows()))
        yield nearest.k, *nearest(points)
        return
    for start in range(0, len(batch.seeds), step):
        seeds = batch.seeds[start : start + step].dense_rows()
        yield len(seeds), *NearestCenters(seeds)(points)


@dataclass(frozen=True, eq=False)
class SamplingWeights:
    """A point's mass is its weight times (``flat`` + its squared distance to the nearest seed).

    So ``flat=1`` with no seeds draws by weight alone, and ``flat=0`` draws as k-means++ does.
    """

    seed_set: SeedSet = field(default_factory=SeedSet)
    flat: float = 0.0
    barred: np.ndarray | None = None
    """The hashes of points that must not be drawn."""
    far: float = np.inf
    """The squared distance past which a point is far."""
    far_factor: float = 1.0
    """What the mass of a far point is multiplied by."""

    def nearest(self, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        """As for a ``SeedSet``. With no seeds, every distance is 0."""
        if self.seed_set.batches:
            return self.seed_set.nearest(shard)
        return np.broadcast_to(0, len(shard.points)), np.broadcast_to(0.0, len(shard.points))

    def masses(self, owners: np.ndarray, squared: np.ndarray, hashes: np.ndarray) -> np.ndarray:
        """Of some points, were their weights 1."""
        masses = squared + self.flat
        if self.far_factor != 1:
            masses[squared > self.far] *= self.far_factor
        if self.barred is not None:
            masses[np.isin(hashes, self.barred)] = 0
        return masses

    def weighed(self, shard: Shard, buckets: Buckets, bits: int = 0) -> list[_Members]:
        """The points that lie in these buckets, in runs. Each bucket has 2**bits bins."""
        (owners, squared), hashes, weights = self.nearest(shard), shard.hashes, shard.points.weights
        members = buckets.finder()

        def weigh(part: slice) -> _Members:
            inside, bins = members(hashes[part])
            own = hashes[part][inside]
            masses = self.masses(owners[part][inside], squared[part][inside], own)
            if len(weights):
                masses *= weights[part][inside]
            if bits:
                endings = own << np.uint64(buckets.bits) >> np.uint64(64 - bits)
                bins = (bins << bits) + endings.view(np.int64)
            return _Members(part.start, inside, bins, masses)

        return threads.divided(weigh, len(hashes), 8)


class _Members(NamedTuple):
    first: int
    rows: np.ndarray | slice
    """Counted from ``first``."""
    bins: np.ndarray
    masses: np.ndarray


@dataclass(frozen=True, eq=False)
class Buckets:
    """Some buckets, named by the ``bits`` leading bits of their points' hashes."""

    prefixes: np.ndarray
    """uint64, rising."""
    bits: int

    def parts(self, chosen: np.ndarray, bits: int) -> Buckets:
        """Cut each bucket into 2**bits parts, number all the parts in order, and keep the
        ``chosen``.
        """
        endings = (chosen & (1 << bits) - 1).astype(np.uint64)
        return Buckets(self.prefixes[chosen >> bits] << np.uint64(bits) | endings, self.bits + bits)

    def finder(self) -> Callable[[np.ndarray], tuple[np.ndarray | slice, np.ndarray]]:
        """From hashes to those that lie in these buckets, and the position of each one's bucket."""
        if not self.bits:
            return lambda hashes: (slice(None), np.zeros(len(hashes), np.int64))
        # A table of leading bits rules most points out sooner than a search would.
        coarse = min(self.bits, 20)
        table = np.zeros(1 << coarse, bool)
        table[self.prefixes >> np.uint64(self.bits - coarse)] = True

        def members(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            maybe = np.flatnonzero(table[(hashes >> np.uint64(64 - coarse)).view(np.int64)])
            leading = hashes[maybe] >> np.uint64(64 - self.bits)
            places = np.minimum(self.prefixes.searchsorted(leading), len(self.prefixes) - 1)
            inside = self.prefixes[places] == leading
            return maybe[inside], places[inside]

        return members


class Masses(NamedTuple):
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class WeighBuckets(Operation[Masses]):
    """The mass in each of the 2**bits parts of each bucket."""

    sampling: SamplingWeights
    buckets: Buckets
    bits: int

    @property
    def reply_bytes(self) -> int:
        return 8 * len(self.buckets.prefixes) << self.bits

    @property
    def multiply_adds(self) -> int:
        return sum(len(each.seeds) for each in self.sampling.seed_set.batches[-1:] if not each.ivf)

    def __call__(self, shard: Shard) -> Masses:
        totals = np.zeros(len(self.buckets.prefixes) << self.bits)
        for run in self.sampling.weighed(shard, self.buckets, self.bits):
            picking.add_by_bin(run.bins, run.masses, totals)
        return Masses(totals)


class Fetched(NamedTuple):
    """For each shard, its distinct points in the buckets that were asked for."""

    points: list[Points]
    hashes: list[np.ndarray]
    masses: list[np.ndarray]
    squared: list[np.ndarray]
    far_cost: float
    """The cost of all the far points, in these buckets or not."""


@dataclass(frozen=True, eq=False)
class FetchBuckets(Operation[Fetched]):
    """Hand over the points of these buckets that have mass. Copies of a point count as one."""

    sampling: SamplingWeights
    buckets: Buckets

    def __call__(self, shard: Shard) -> Fetched:
        runs, squared = self.sampling.weighed(shard, self.buckets), self.sampling.nearest(shard)[1]
        masses = np.concatenate([run.masses for run in runs])
        members = np.arange(len(masses))
        if self.buckets.bits:
            members = np.concatenate([run.first + cast(np.ndarray, run.rows) for run in runs])
        members, masses = members[masses > 0], masses[masses > 0]
        hashes, first, twin = np.unique(shard.hashes[members], True, True)
        chosen, masses, far_cost = members[first], np.bincount(twin, masses, len(hashes)), 0.0
        if self.sampling.far < np.inf:
            far_cost = float(shard.points.weighted(squared).sum(where=squared > self.sampling.far))
        return Fetched([shard.points.take(chosen)], [hashes], [masses], [squared[chosen]], far_cost)


class Counted(NamedTuple):
    changes: SumChanges


@dataclass(frozen=True, eq=False)
class SumBySeed(Operation[Counted]):
    """The sums of the points that are nearest to each seed, or of their ``offsets`` from it."""

    seed_set: SeedSet
    offsets: bool

    @property
    def reply_bytes(self) -> int:
        return 8 * len(self.seed_set) * self.seed_set.batches[0].seeds.dimensions

    def __call__(self, shard: Shard) -> Counted:
        points, owners = shard.points, self.seed_set.nearest(shard)[0]
        codebook = plain_codebook(self.seed_set.dense_rows(), points.sparse)
        return Counted(whole_sums(points, codebook, owners, self.offsets))


@dataclass(frozen=True, eq=False)
class MeasureGains(Operation[Masses]):
    """How much the cost would fall if each candidate alone were added to the seeds."""

    seed_set: SeedSet
    candidates: np.ndarray
    transform: Float32Transform
    mean_weight: float

    def __call__(self, shard: Shard) -> Masses:
        points, unit = shard.points, self.transform.scale**2
        scanner = Scanner(self.candidates, self.transform, points.sparse)
        nearest = (self.seed_set.nearest(shard)[1] * unit).astype(np.float32)
        weights = (points.weighted(np.ones(len(points))) / self.mean_weight).astype(np.float32)
        step = max(_TABLE_VALUES // len(self.candidates), 1)
        gains, scratch = np.zeros(rounded_up(scanner.k, BLOCK)), np.empty(LANES, np.float32)
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            table = scanner.table(points[part])
            picking.add_gains(table, nearest[part], weights[part], scratch, gains)
        return Masses(gains[: scanner.k] * self.mean_weight / unit)
