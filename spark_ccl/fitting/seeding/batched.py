"""k-means++ in a few large batches, for a small share of one scan.

Each batch is drawn by squared distance to the batches before it. A point is measured only against
the seeds around its coarse cell, so the work grows as √k. Seeds of one batch do not repel each
other; relocation thins them out afterwards.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import draw
from spark_ccl.fitting.near_centers import inverted_file
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.evidence import Evidence
from spark_ccl.fitting.seeding.plusplus import plus_plus
from spark_ccl.shard.sampling import Odds
from spark_ccl.shard.scanner import View

_SHARES = (0.4, 0.7, 1.0)
"""Of the seeds, after each batch."""
_POOL = 64


def batched(
    engine: Engine, k: int, random: np.random.Generator, progress: Progress, evidence: Evidence
) -> np.ndarray:
    info, odds = engine.info, Odds(flat=1.0)
    if info.sparse or k <= 2 * _POOL:
        return plus_plus(engine, k, random, progress)
    batches: list[np.ndarray] = []
    taken = np.empty(0, np.uint64)
    for share in _SHARES:
        progress(Step("seeding", len(taken), k))
        wanted = round(share * k) - len(taken)
        drawn = draw(engine, odds, wanted + wanted // 4 + 8, random)
        if drawn is None:
            break
        evidence.observe_draw(odds, drawn)
        new = drawn.distinct()
        new = new[~np.isin(drawn.hashes[new], taken)][:wanted]
        if not len(new):
            break
        batches.append(drawn.points.dense_rows(new))
        taken = np.concatenate([taken, drawn.hashes[new]])
        if share < 1:
            ivf = inverted_file(batches[-1], View.around(batches[-1], info.peak, False), _POOL)
            odds = evidence.odds(
                odds.cover.plus(replace(drawn.points.take(new), peak=info.peak), ivf)
            )
    # A few heavy or far points can take most of the draws. The rest are then drawn exactly.
    return plus_plus(engine, k, random, progress, np.concatenate(batches))
