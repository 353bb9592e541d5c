"""k-means++ in a few large batches, for a small fraction of the work of one full scan.

Each batch is drawn by squared distance to the batches before it. A point is measured only against
the seeds around its cell of an inverted file, so the work grows as √k. Seeds of one batch can lie
close together. The descent that follows relocates those.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import draw
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.candidates import POOL, Candidates
from spark_ccl.fitting.seeding.missed_groups import MissedGroupCheck
from spark_ccl.fitting.seeding.plusplus import plus_plus
from spark_ccl.shard.operations.sampling import SamplingWeights

_FRACTIONS = (0.4, 0.7, 1.0)
"""The fraction of the seeds that have been drawn after each batch."""


def batched(
    engine: Engine,
    k: int,
    random: np.random.Generator,
    progress: Progress,
    missed: MissedGroupCheck,
) -> np.ndarray:
    info, sampling = engine.info, SamplingWeights(flat=1.0)
    if info.sparse or k <= 2 * POOL:
        return plus_plus(engine, k, random, progress)
    batches: list[np.ndarray] = []
    candidates, taken = Candidates(engine, random, rough=True), np.empty(0, np.uint64)
    for fraction in _FRACTIONS:
        progress(Step("seeding", len(taken), k))
        wanted = round(fraction * k) - len(taken)
        drawn = draw(engine, sampling, wanted + wanted // 4 + 8, random)
        if drawn is None:
            break
        missed.observe_draw(sampling, drawn)
        new = drawn.distinct()
        new = new[~np.isin(drawn.hashes[new], taken)][:wanted]
        if not len(new):
            break
        batches.append(drawn.points.dense_rows(new))
        taken = np.concatenate([taken, drawn.hashes[new]])
        if fraction < 1:
            candidates.add(drawn.points.take(new))
            sampling = missed.sampling(candidates.seed_set)
    # A few heavy or far points can take most of the draws. The rest are then drawn exactly.
    return plus_plus(engine, k, random, progress, np.concatenate(batches))
