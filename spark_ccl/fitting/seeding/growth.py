"""Global k-means in its fast form (Likas, Vlassis and Verbeek): one more center at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import distinct_points, draw, gather, generator
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.method import Method
from spark_ccl.fitting.results import silent
from spark_ccl.fitting.seeding.plusplus import plus_plus
from spark_ccl.settings import Settings
from spark_ccl.shard.data.points import as_points
from spark_ccl.shard.operations.sampling import MeasureGains, SamplingWeights, SeedSet
from spark_ccl.shard.search.transform import Float32Transform

_ALL_POINTS = 1024
"""Up to this many rows, every point is a candidate."""
_CANDIDATES = 64
_CANDIDATE_VALUES = 1 << 24


def grow(
    engine: Engine, settings: Settings, ks: Iterable[int]
) -> Iterator[tuple[np.ndarray, Loop]]:
    """Converged centers for each of the rising ``ks``, each started from the one before.

    It ends early when every point is a center.
    """
    random = generator(settings.seed)
    # Growing needs rounds even where the caller wants none afterwards, or frozen lists.
    ccl = "dynamic" if settings.ccl == "static" else settings.ccl
    settings = replace(settings, max_iter=settings.max_iter or Settings.max_iter, ccl=ccl)
    centers = distinct_points(engine, 1, random)
    for k in ks:
        if k == len(centers) + 1:
            centers = _with_best_point(engine, centers, random)
        elif k > 1:
            centers = plus_plus(engine, k, random, silent, centers)
        if len(centers) < k:
            return
        phases = Method.chosen(engine, settings, centers).phases(engine, settings, centers)
        for update in phases.rounds(centers, settings, random, may_relocate=False):
            centers = update.centers
        yield centers, phases.loop


def _with_best_point(
    engine: Engine, centers: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Add the candidate x with the largest sum over points j of max(d_j - |x - x_j|^2, 0)."""
    info = engine.info
    sampling = SamplingWeights(SeedSet().plus(as_points(centers).in_layout(info.sparse)))
    if info.rows <= min(_ALL_POINTS, _CANDIDATE_VALUES // info.dimensions):
        drawn = gather(engine, sampling)
    else:
        drawn = draw(engine, sampling, _CANDIDATES, random)
    # What is left of the cost may be no more than the rounding of the centers.
    if drawn is None or drawn.squared.max() <= info.dimensions * (1e-15 * info.peak) ** 2:
        return centers
    candidates = drawn.points.dense_rows()
    transform = Float32Transform.around(candidates, info.peak, info.sparse, clamps=False)
    operation = MeasureGains(sampling.seed_set, candidates, transform, info.weight / info.rows)
    gains = engine.run(operation, f"choosing center {len(centers) + 1}").values
    # Among gains that differ by rounding alone, the first is taken, whatever the partitioning.
    return np.vstack([centers, candidates[np.argmax(gains >= gains.max() * (1 - 1e-5))]])
