"""Mending seeds that miss groups of points, as a few batches of draws do on skewed data.

A step draws more candidates, far points above all, and gives each point to its nearest seed or
candidate. Those small clusters are merged down to k, which takes centers from where they are least
needed. Steps go on while they pay, and while the draws show that groups may still be missed.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import draw
from spark_ccl.fitting.plan import MAX_CENTER_VALUES
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.evidence import Evidence
from spark_ccl.fitting.seeding.merging import Cells, merged_down
from spark_ccl.fitting.seeding.polishing import polished
from spark_ccl.shard.nearest import unit_rows
from spark_ccl.shard.points import as_points
from spark_ccl.shard.sampling import Cover, Odds

_WORTHWHILE = 0.01
"""The fraction of the cost that a step must gain for another to follow."""
_FAR_ODDS = 16.0
_CANDIDATE_VALUES = 1 << 21
"""Where a step's candidates would have more, it draws fewer: down to one for every two seeds."""


def mended(
    engine: Engine,
    seeds: np.ndarray,
    cosine: bool,
    far: float,
    random: np.random.Generator,
    progress: Progress,
) -> np.ndarray:
    """``far`` is the squared distance past which a point is the more likely to be drawn."""
    info, k = engine.info, len(seeds)
    room = min(MAX_CENTER_VALUES, engine.limit.bytes // 8) // info.dimensions - k
    wanted, cost = (
        min(3 * k // 2 + 192, max(_CANDIDATE_VALUES // info.dimensions, k // 2), room),
        np.inf,
    )
    while wanted > 0:
        progress(Step("seeding", k, None))
        cover = Cover().plus(as_points(seeds).in_layout(info.sparse))
        drawn = draw(engine, Odds(cover, far=far, far_factor=_FAR_ODDS), wanted, random)
        if drawn is None:
            break
        cells = Cells.of(engine, cover.plus(drawn.points), cosine=False)
        merged, added = merged_down(engine, cells.means, cells.weights, k)
        merged, added = polished(cells, merged, added, int(random.integers(1 << 31)))
        seeds_cost = drawn.total - (_FAR_ODDS - 1) * drawn.far_cost
        before, cost = min(cost, seeds_cost), cells.scatter + added
        if cost < before:
            seeds = unit_rows(merged) if cosine else merged
        evidence = Evidence(info)
        evidence.observe(k, seeds_cost)
        evidence.observe(len(cells.means), cells.cost, drawn.far_cost)
        if not (cost < (1 - _WORTHWHILE) * before and evidence.may_have_missed):
            break
        far = evidence.far
    return seeds
