"""k-means|| (Bahmani and others): oversample in a few passes, then merge the sample down to k."""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.candidates import Candidates
from spark_ccl.fitting.seeding.missed_groups import MissedGroupCheck
from spark_ccl.fitting.seeding.plusplus import plus_plus
from spark_ccl.settings import Settings
from spark_ccl.shard.operations.sampling import SamplingWeights

_OVERSAMPLING = 2.5
_MOST_VALUES = 15_000_000
_MOST_WORK = 4e11
"""The driver clusters the candidates. If they have more values, or that would take more
multiply-adds, k-means++ is used instead.
"""


def parallel(
    engine: Engine,
    settings: Settings,
    random: np.random.Generator,
    progress: Progress,
    missed: MissedGroupCheck,
) -> np.ndarray:
    info, steps = engine.info, settings.init_steps + 1
    k = min(settings.k, info.rows)
    wanted = int(_OVERSAMPLING * k) + 64
    values = wanted * info.dimensions
    if values > min(_MOST_VALUES, engine.limit.bytes // 8) or values * wanted > _MOST_WORK:
        return plus_plus(engine, k, random, progress)
    candidates, sampling = Candidates(engine, random), SamplingWeights(flat=1.0)
    for step in range(steps):
        progress(Step("seeding", step, steps))
        if not (drawn := candidates.draw(sampling, -(-wanted // steps))):
            break
        missed.observe_draw(sampling, drawn)
        sampling = missed.sampling(candidates.seed_set)
    if len(candidates.seed_set) <= k:
        return plus_plus(engine, k, random, progress, candidates.seed_set.dense_rows())
    merged = candidates.merged(k, settings.cosine, polish=not settings.init)
    if not merged.may_hide_groups:
        missed.found_groups = missed.has_far_points = False
    return merged.seeds
