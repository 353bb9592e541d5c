"""Drawing points at random, with the same outcome for every partitioning, order and engine.

Think of the points as laid on a line in the order of their hashes, each as long as its mass. A draw
is a random position on that line. The shards report how much mass lies in each stretch (a bucket),
ever more finely around those positions, and at last hand over the few points there.
``shard.operations.sampling`` is the shards' half.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.kernels import picking
from spark_ccl.shard.arrays import read_only
from spark_ccl.shard.data.points import Points, concatenated
from spark_ccl.shard.operation import sum_replies
from spark_ccl.shard.operations.sampling import Buckets, FetchBuckets, SamplingWeights, WeighBuckets

_BINS = 18
"""A reply holds at most 2**this masses."""
_SPARE_VALUES = 1 << 17
"""Fetching some points that no draw hit saves a pass of weighing. Up to this many of their values
may be fetched, or for a large draw, ``_SPARE_POINTS`` points for each that is wanted.
"""
_SPARE_POINTS = 8
_SPARSE_WIDTH = 256
_EVERYTHING = Buckets(np.zeros(1, np.uint64), 0)


@dataclass(frozen=True, eq=False)
class Draw:
    points: Points
    """The distinct points that were hit, in the order of their hashes."""
    hashes: np.ndarray
    squared: np.ndarray
    """Their squared distances to the nearest seed."""
    order: np.ndarray
    """The point that each draw hit."""
    total: float
    """The mass of all the points."""
    masses: np.ndarray
    far_cost: float
    """The cost of all points beyond ``SamplingWeights.far``."""

    def distinct(self) -> np.ndarray:
        """The points in the order in which they were first hit."""
        return self.order[np.sort(np.unique(self.order, return_index=True)[1])]


class Stream(IntEnum):
    """The parts of a fit that have random numbers of their own."""

    DESCENT = 2
    REFINE = 3
    BALANCE = 4
    REFILL = 5


def generator(seed: int, *purpose: int) -> np.random.Generator:
    return np.random.default_rng([seed % 2**64, *purpose])


def draw(
    engine: Engine, sampling: SamplingWeights, count: int, random: np.random.Generator
) -> Draw | None:
    """``count`` independent draws in proportion to mass, or None if no point has any."""
    info, positions = engine.info, random.random(count)
    spare = max(_SPARE_VALUES // row_width(engine), count // 2, 1)
    bins = min(_BINS, (engine.limit.bytes // 32).bit_length() - 1)
    enough = 0 if info.rows <= spare else (info.rows * count // spare).bit_length()
    buckets, group_of, total = _EVERYTHING, np.zeros(count, np.int64), None
    # Each pass cuts the buckets as finely as its reply allows. Once buckets hold about
    # _SPARE_POINTS points each, another pass would cost more than fetching those.
    while buckets.bits < min(enough, max((info.rows // _SPARE_POINTS).bit_length(), 1)):
        room = max(bins + 1 - len(buckets.prefixes).bit_length(), 2)
        bits = min(enough - buckets.bits, room)
        masses = engine.run(WeighBuckets(sampling, buckets, bits), "seeding: weigh").values
        total = float(masses.sum()) if total is None else total
        if not total > 0:
            return None
        hit, positions = _locate(
            masses, np.arange(len(buckets.prefixes) + 1) << bits, group_of, positions
        )
        hit, group_of = np.unique(hit, return_inverse=True)
        buckets = buckets.parts(hit, bits)
    found = gather(engine, sampling, buckets)
    if found is None:
        return None
    places = buckets.finder()(found.hashes)[1]
    starts = np.searchsorted(places, np.arange(len(buckets.prefixes) + 1))
    hit, order = np.unique(
        _locate(found.masses, starts, group_of, positions)[0], return_inverse=True
    )
    picked = found.points.take(hit), found.hashes[hit], found.squared[hit]
    return Draw(*picked, order, total or found.total, found.masses[hit], found.far_cost)


def gather(
    engine: Engine, sampling: SamplingWeights, buckets: Buckets = _EVERYTHING
) -> Draw | None:
    """Every distinct point that has mass in these buckets."""
    rows = engine.info.rows
    expected = min(rows, len(buckets.prefixes) * (1 + rows / 2**buckets.bits))
    passes = 1 + int(2 * expected * 8 * (row_width(engine) + 3) / engine.limit.bytes)
    if passes > 1 and not buckets.bits:
        buckets = Buckets(np.arange(1 << 16, dtype=np.uint64), 16)
    groups = np.array_split(buckets.prefixes, min(passes, len(buckets.prefixes)))
    found = sum_replies(
        engine.run(FetchBuckets(sampling, Buckets(group, buckets.bits)), "seeding: fetch")
        for group in groups
    )
    hashes, masses, squared = map(np.concatenate, (found.hashes, found.masses, found.squared))
    if not len(hashes):
        return None
    points = concatenated(found.points).in_layout(engine.info.sparse)
    if len(found.points) > 1:
        hashes, first, twin = np.unique(hashes, True, True)
        points, masses, squared = points.take(first), np.bincount(twin, masses), squared[first]
    total, far_cost = float(masses.sum()), found.far_cost / len(groups)
    return Draw(points, hashes, squared, np.arange(len(hashes)), total, masses, far_cost)


def heavier_than(engine: Engine, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points whose copies together weigh more than this, and what they weigh."""
    info, sampling = engine.info, SamplingWeights(flat=1.0)
    buckets, bits = _EVERYTHING, min(int(info.weight / weight).bit_length() + 4, 22)
    # Each pass separates the heavy points from most of the others in their buckets.
    while len(buckets.prefixes) * (info.rows >> buckets.bits) > 64 or not buckets.bits:
        masses = engine.run(WeighBuckets(sampling, buckets, bits), "balance: identical rows").values
        buckets, bits = buckets.parts(np.flatnonzero(masses > weight), bits), 6
    found = gather(engine, sampling, buckets) if len(buckets.prefixes) else None
    if found is None:
        return np.empty((0, info.dimensions)), np.empty(0)
    heavy = np.flatnonzero(found.masses > weight * (1 + 1e-12))
    return found.points.dense_rows(heavy), found.masses[heavy]


def row_width(engine: Engine) -> int:
    """The values in a row; for sparse rows, a guess."""
    info = engine.info
    return min(info.dimensions, _SPARSE_WIDTH) if info.sparse else info.dimensions


def _locate(
    masses: np.ndarray, starts: np.ndarray, group_of: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find where draws fall. Draw i is at the fraction positions[i] of the way along its group.

    Group g is masses[starts[g] : starts[g + 1]], and draw i's is group_of[i]. Returns the index of
    the mass that each draw hits, and the fraction of the way along that mass.
    """
    order = np.lexsort((positions, group_of))
    hit, along = np.empty(len(order), np.int64), np.empty(len(order))
    picking.locate(read_only(masses), starts, group_of, positions, order, hit, along)
    return hit, along


def distinct_points(engine: Engine, count: int, random: np.random.Generator) -> np.ndarray:
    """Up to ``count`` different points, drawn one after another in proportion to weight."""
    parts: list[np.ndarray] = []
    taken = np.empty(0, np.uint64)
    while len(taken) < count:
        wanted = count - len(taken)
        sampling = SamplingWeights(flat=1.0, barred=taken if len(taken) else None)
        drawn = draw(engine, sampling, wanted + wanted // 4 + 8 + len(taken) // 4, random)
        if drawn is None:
            break
        new = drawn.distinct()[:wanted]
        parts.append(drawn.points.dense_rows(new))
        taken = np.concatenate([taken, drawn.hashes[new]])
    return np.concatenate(parts)


def sample(engine: Engine, count: int, seed: int) -> np.ndarray:
    """Up to ``count`` different points as a float64 matrix, for showing."""
    if engine.info.rows > 2 * count:
        drawn = draw(engine, SamplingWeights(flat=1.0), count, generator(seed))
    else:
        drawn = gather(engine, SamplingWeights(flat=1.0))
    assert drawn is not None
    return drawn.points.dense_rows(generator(seed).permutation(len(drawn.points))[:count])
