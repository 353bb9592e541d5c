"""More centers after given ones, where they lower the cost most.

Several times too many candidates are drawn from far points, and each becomes the mean of the
points that it wins. The least useful then leave: a candidate merges with another, or
gives its points back to a given center, whichever raises the cost less.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.candidates import Candidates
from spark_ccl.fitting.seeding.plusplus import plus_plus
from spark_ccl.shard.operations.excess import ExcessWeights
from spark_ccl.shard.operations.sampling import SamplingWeights

_STEPS = ((False, 1.0), (True, 1.0), (False, 0.5), (True, 0.5), (True, 0.25))
"""For each draw: whether it goes by excess, and its candidates for each new center."""
_SPARE = 32
"""Each draw takes this many candidates beyond its part of the new centers."""
_MOST_VALUES = 15_000_000
"""If the candidates would have more values than this, k-means++ is used, which needs less memory.
"""


def appended(
    engine: Engine,
    given: np.ndarray,
    k: int,
    random: np.random.Generator,
    progress: Progress,
    cosine: bool = False,
    toll: float = 0.0,
) -> np.ndarray:
    """k centers that begin with ``given``; fewer if the points run out.

    ``toll`` is a squared distance that is charged for each point which a new center takes.
    """
    info, had = engine.info, len(given)
    if k <= had:
        return given
    counts = [int(fraction * min(k - had, info.rows)) + _SPARE for _, fraction in _STEPS]
    wanted = sum(counts)
    too_many = wanted * info.dimensions > _MOST_VALUES
    if too_many or 8 * (had + wanted) * info.dimensions > engine.limit.bytes:
        return plus_plus(engine, k, random, progress, given)
    candidates, usual = Candidates(engine, random, given), 0.0
    for step, ((by_excess, _), count) in enumerate(zip(_STEPS, counts, strict=True)):
        progress(Step("seeding", step, len(_STEPS)))
        sampling = SamplingWeights(candidates.seed_set)
        if by_excess and usual:
            sampling = ExcessWeights(candidates.seed_set, usual=usual)
        if drawn := candidates.draw(sampling, count):
            usual = usual or drawn.total / info.weight
    if len(candidates.seed_set) <= k:
        return plus_plus(engine, k, random, progress, candidates.seed_set.dense_rows())
    return candidates.merged(k, cosine, fixed=had, toll=toll).seeds
