"""Mending seeds that miss groups of points, as a few batches of draws do on skewed data.

A step draws more candidates, far points above all, and gives each point to its nearest seed or
candidate. Those small clusters are merged down to k, which takes centers from where they are least
needed. Steps go on while they pay, and while the draws show that groups may still be missed.

Before a descent, points find near candidates as they find their first labels, and far points
first get one small step. Unless that lowers the cost steeply, relocation is the cheaper way.
"""

from __future__ import annotations

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.plan import MAX_CENTER_VALUES
from spark_ccl.fitting.results import Progress, Step
from spark_ccl.fitting.seeding.candidates import Candidates
from spark_ccl.fitting.seeding.missed_groups import MissedGroupCheck
from spark_ccl.shard.operations.sampling import SamplingWeights

_WORTHWHILE = 0.01
"""The fraction of the cost that a step must gain for another to follow."""
_FAR_FACTOR = 16.0
"""A far point is this many times as likely to be drawn as its squared distance alone would make it.
"""
_CANDIDATE_VALUES = 1 << 21
"""If a step's candidates would have more values than this, it draws fewer, down to k / 2."""


def mended(
    engine: Engine,
    seeds: np.ndarray,
    cosine: bool,
    missed: MissedGroupCheck,
    before_descent: bool,
    random: np.random.Generator,
    progress: Progress,
) -> np.ndarray:
    """As many seeds, at a cost no higher. ``missed`` has followed their draws."""
    info, k = engine.info, len(seeds)
    room = min(MAX_CENTER_VALUES, engine.limit.bytes // 8) // info.dimensions - k
    full = min(3 * k // 2 + 192, max(_CANDIDATE_VALUES // info.dimensions, k // 2), room)
    is_trial, cost = before_descent and not missed.found_groups, np.inf
    wanted = min(k // 8, full) if is_trial else full
    while wanted > 0:
        progress(Step("seeding", k, None))
        candidates = Candidates(engine, random, seeds, before_descent)
        sampling = SamplingWeights(candidates.seed_set, far=missed.far, far_factor=_FAR_FACTOR)
        if not (drawn := candidates.draw(sampling, wanted)):
            break
        merged = candidates.merged(k, cosine, polish=True)
        seeds_cost = drawn.total - (_FAR_FACTOR - 1) * drawn.far_cost
        before, cost = min(cost, seeds_cost), merged.cost
        if cost < before:
            seeds = merged.seeds
        missed, wanted = MissedGroupCheck(info, before_descent), full
        missed.observe(k, seeds_cost)
        missed.observe(len(candidates.seed_set), merged.unmerged_cost, drawn.far_cost)
        more_to_find = missed.found_groups if before_descent else missed.may_have_missed
        if not (cost < (1 - _WORTHWHILE) * before and more_to_find and merged.may_hide_groups):
            break
    return seeds
