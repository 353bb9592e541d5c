"""Drawing too many seeds, and merging them down: the step of k-means||, mending and appending.

Each candidate stands for the points that are nearest to it, its *cell*, by their weight and mean.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.centers import distances_between, means_of, needs_offsets, typical_gap
from spark_ccl.fitting.drawing import Draw, draw
from spark_ccl.fitting.ivf import inverted_file
from spark_ccl.fitting.seeding.merging import merged_down, neighbours
from spark_ccl.fitting.seeding.polishing import polished
from spark_ccl.shard.data.points import Points, as_points
from spark_ccl.shard.operations.sampling import SamplingWeights, SeedSet, SumBySeed
from spark_ccl.shard.rounds.sums import zero_sums
from spark_ccl.shard.search.exact import unit_rows
from spark_ccl.shard.search.transform import Float32Transform

POOL = 64
"""In a rough search, about how many of a batch's seeds a point is measured against."""
_NEARLY = 0.75
"""The fraction of a center's worth from which a cell's scatter may hide a group."""


class Merged(NamedTuple):
    seeds: np.ndarray
    cost: float
    """About the cost of the points at those seeds."""
    unmerged_cost: float
    """Their cost at the nearest candidates."""
    may_hide_groups: bool
    """Whether the scatter of any one cell comes near what a center is worth. If not, no group that
    the draws missed could pay for a center.
    """


class Candidates:
    """With ``rough``, a point looks for a near candidate by an inverted file, as in a descent."""

    def __init__(
        self,
        engine: Engine,
        random: np.random.Generator,
        start: np.ndarray | None = None,
        rough: bool = False,
    ) -> None:
        self._engine, self._random, self._rough = engine, random, rough
        self.seed_set = SeedSet()
        if start is not None:
            self.add(as_points(start).in_layout(engine.info.sparse))

    def add(self, seeds: Points) -> None:
        ivf = None
        if self._rough and len(seeds) > POOL:
            rows, peak = seeds.dense_rows(), max(self._engine.info.peak, seeds.peak)
            ivf = inverted_file(rows, Float32Transform.around(rows, peak, False), POOL)
            seeds = replace(seeds, peak=peak)
        self.seed_set = self.seed_set.plus(seeds, ivf)

    def draw(self, sampling: SamplingWeights, count: int) -> Draw | None:
        if drawn := draw(self._engine, sampling, count, self._random):
            self.add(drawn.points)
        return drawn

    def merged(
        self, k: int, cosine: bool, *, polish: bool = False, fixed: int = 0, toll: float = 0.0
    ) -> Merged:
        """k seeds. The first ``fixed`` candidates stay as they are: see ``kernels.merging``."""
        means, weights, cost, scatters = self._cells(cosine, fixed)
        near = partial(neighbours, self._engine, fixed)
        seeds, added, worth = merged_down(near, means, weights, k, fixed, toll)
        if polish:
            seeds, added = polished(means, weights, seeds, added, self._random)
        if cosine:
            seeds[fixed:] = unit_rows(seeds[fixed:])
        return Merged(
            seeds, float(scatters.sum()) + added, cost, bool(scatters.max() > _NEARLY * worth)
        )

    def _cells(self, cosine: bool, fixed: int) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The cells' means and weights, the points' cost at the candidates, and the scatters."""
        engine, candidates = self._engine, self.seed_set.dense_rows()
        offsets = needs_offsets(engine.info.peak, typical_gap(candidates))
        changes = engine.run(SumBySeed(self.seed_set, offsets), "seeding: count").changes
        cells = changes.add_to(zero_sums(*candidates.shape))
        means = means_of(candidates, cells, offsets, cosine)
        scatters = cells.costs - cells.weights * distances_between(candidates, means) ** 2
        means[:fixed] = candidates[:fixed]
        return means, cells.weights, float(cells.costs.sum()), scatters.clip(0)
