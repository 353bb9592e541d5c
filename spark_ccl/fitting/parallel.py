"""k-means|| (Bahmani and others): draw a pool in a few passes, and cluster it on the driver.

The pool's points are weighted by the inverse of their chance of being drawn, which spares the scan
that counting their neighbours would take. Seeds are picked from it greedily, then polished.
"""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.engines.local import LocalEngine
from spark_ccl.fitting.drawing import draw, gather, row_width, total_mass
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.plusplus import plus_plus
from spark_ccl.fitting.results import Progress, Step, silent
from spark_ccl.kernels.layout import BLOCK, SparseRows
from spark_ccl.settings import Settings
from spark_ccl.shard.points import Points, frozen
from spark_ccl.shard.sampling import Odds, gains
from spark_ccl.shard.scanner import Scanner, View

_POOL_PER_CENTER = int(os.environ.get("POOL", 8))
_LEAST_POOL = 2048
_PICKS = int(os.environ.get("PICKS", 8))
"""Seeds picked from one block of candidates."""
_MOST_WORK = 4e11
"""Multiply-adds that picking may take on the driver. Past that, k-means++ scales better."""
_POLISH = int(os.environ.get("POLISH", 5))


def parallel(
    engine: Engine, settings: Settings, random: np.random.Generator, progress: Progress
) -> np.ndarray:
    census = engine.census
    k = min(settings.k, census.rows)
    size = max(_POOL_PER_CENTER * k, _LEAST_POOL)
    if k * min(size, census.rows) * (BLOCK // _PICKS) * (row_width(engine) + 64) > _MOST_WORK:
        return plus_plus(engine, k, random, progress)
    pool = _pool(engine, settings, size, random, progress)
    seeds = pool.dense_rows(_pick(_narrowed(pool), k, random))
    if len(seeds) < k:
        seeds = plus_plus(engine, k, random, silent, seeds)
    if census.sparse:
        return seeds
    polish = Settings(k=k, max_iter=_POLISH, distance=settings.distance)
    with LocalEngine(pool, shards=1) as local:
        return Loop(local, polish, seeds).converge(seeds, polish)


def _pool(
    engine: Engine, settings: Settings, size: int, random: np.random.Generator, progress: Progress
) -> Points:
    """A weighted stand-in for the points, in which far and rare ones are well represented."""
    census = engine.census
    if census.rows <= size:
        everything = gather(engine, Odds(flat=1.0))
        assert everything is not None
        return replace(everything.points, weights=frozen(everything.masses))
    odds = Odds(flat=1.0)
    for step in range(settings.init_steps):
        progress(Step("seeding", step, settings.init_steps + 1))
        drawn = draw(engine, odds, settings.k // 2 + 8, random)
        if drawn is None:
            break
        odds = Odds(odds.cover.plus(drawn.points))
    progress(Step("seeding", settings.init_steps, settings.init_steps + 1))
    cost = total_mass(engine, odds)
    # Half of the draws go by weight, and half by squared distance.
    flat = cost / census.weight or 1.0
    drawn = draw(engine, Odds(odds.cover, flat), size, random)
    assert drawn is not None
    weights = np.bincount(drawn.order) * flat / (drawn.squared + flat)
    return replace(drawn.points, weights=frozen(weights))


def _narrowed(pool: Points) -> Points:
    """The same distances, without the columns in which no sparse point has a value."""
    if not isinstance(pool.rows, SparseRows):
        return pool
    used, columns = np.unique(pool.rows.columns, return_inverse=True)
    rows = pool.rows._replace(columns=frozen(columns, np.int32))
    return replace(pool, rows=rows, dimensions=max(len(used), 1))


def _pick(pool: Points, k: int, random: np.random.Generator) -> list[int]:
    """Greedy k-means++: draw a block of candidates by squared distance, and keep the best few."""
    weights = (pool.weights / pool.weights.mean()).astype(np.float32)
    some = pool.dense_rows(np.arange(0, len(pool), -(-len(pool) // BLOCK)))
    view = View.around(some, pool.peak, pool.sparse)
    picked = [int(_by_mass(pool.weights, 1, random)[0])]
    nearest = Scanner(pool.dense_rows(picked), view, pool.sparse).table(pool)[:, 0].copy()
    while len(picked) < k:
        masses = pool.weights * nearest
        masses[picked] = 0
        if not masses.any():
            break
        candidates = _by_mass(masses, BLOCK, random)
        table = Scanner(pool.dense_rows(candidates), view, pool.sparse).table(pool)
        for _ in range(min(_PICKS, k - len(picked), 1 + len(picked) // 4)):
            saved = gains(table, nearest, weights)[: len(candidates)]
            best = int(np.argmax(saved >= saved.max() * (1 - 1e-4)))
            if masses[candidates[best]] == 0:
                break
            masses[candidates[best]] = 0
            picked.append(int(candidates[best]))
            np.minimum(nearest, table[:, best], out=nearest)
    return picked


def _by_mass(masses: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    ends = np.cumsum(masses)
    return np.searchsorted(ends, random.random(count) * ends[-1], "right")
