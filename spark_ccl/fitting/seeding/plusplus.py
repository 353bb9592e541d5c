"""k-means++ (Arthur and Vassilvitskii), many seeds in a pass.

Candidates are drawn by their squared distance to the seeds of earlier passes. The seeds accepted in
this pass may have shortened that distance, so each candidate is accepted with the ratio of its new
squared distance to its old one. That is rejection sampling, so the seeds follow exactly the
distribution of drawing them one at a time.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import Draw, distinct_points, draw
from spark_ccl.fitting.results import Progress, Step, silent
from spark_ccl.kernels import picking
from spark_ccl.shard.data.points import as_points
from spark_ccl.shard.operations.sampling import SamplingWeights, SeedSet
from spark_ccl.shard.search.scanner import plain_codebook

_MOST_CANDIDATES = 8192


def plus_plus(
    engine: Engine,
    k: int,
    random: np.random.Generator,
    progress: Progress,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """k seeds, beginning with ``start``; fewer if the points run out."""
    batches = [distinct_points(engine, 1, random) if start is None else start]
    seed_set = SeedSet()
    while (have := sum(map(len, batches))) < k:
        progress(Step("seeding", have, k))
        seed_set = seed_set.plus(as_points(batches[-1]).in_layout(engine.info.sparse))
        drawn = draw(
            engine, SamplingWeights(seed_set), min(4 * (k - have) + 64, _MOST_CANDIDATES), random
        )
        if drawn is None:
            break
        batches.append(_accepted(drawn, k - have, random))
    return np.concatenate(batches) if len(batches) > 1 else batches[0]


def refilled(
    engine: Engine, centers: np.ndarray, empty: np.ndarray, random: np.random.Generator
) -> np.ndarray | None:
    """A copy with the ``empty`` centers on points, drawn by their distance from the other centers.

    None if every point is a center already.
    """
    kept = np.delete(centers, empty, axis=0)
    drawn = plus_plus(engine, len(centers), random, silent, kept)[len(kept) :]
    centers = centers.copy()
    centers[empty[: len(drawn)]] = drawn
    return centers if len(drawn) else None


def _accepted(drawn: Draw, most: int, random: np.random.Generator) -> np.ndarray:
    points = drawn.points
    accepted = np.zeros((min(most, len(points)), points.dimensions))
    codebook = plain_codebook(accepted, points.sparse)
    bars = random.random(len(drawn.order)) * drawn.squared[drawn.order]
    return accepted[: picking.accept(points.packed, drawn.order, bars, codebook, accepted)]
