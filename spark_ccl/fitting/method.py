"""Choosing how a fit's rounds run: once, from the settings and one survey of the points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.graph import NEIGHBOURS_KEPT, NEIGHBOURS_PER_ROUND, Graph
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.phases import Phases
from spark_ccl.fitting.plan import Plan, make_plan
from spark_ccl.fitting.policies import Audited, Exact, Off, OnGraph, Policy, Static
from spark_ccl.fitting.prior import Prior
from spark_ccl.kernels.search.graph_scan import MOST_NEIGHBOURS
from spark_ccl.settings import Settings
from spark_ccl.shard.operations.survey import Survey
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.transform import Float32Transform

_SURVEYED = 800
"""How many points the survey samples."""
_ENOUGH, _ENOUGH_WITH_RELOCATION = 0.85, 0.7
"""The least *coverage* for a descent: the fraction of points whose second choice is among their
center's neighbours. Without relocation, a descent breaks even with Lloyd's rounds at about 0.78.
"""
_DIFFUSE_BREADTH, _DIFFUSE, _LEAST_DIFFUSE = 3, 0.5, 0.4
"""Where every breadth is allowed and centers are relocated, diffuse points such as embeddings of
mixed topics descend too. They get this breadth at a coverage of _DIFFUSE, and otherwise the
broadest down to _LEAST_DIFFUSE. Pure noise then ends 0.5% above full scans, and texts
below them.
"""
_CENTERS_PER_BREADTH = 600
"""Each unit of breadth needs this many centers, or full scans would be as quick. With relocation,
half as many are enough.
"""
_CHEAP_VALUES = 100
"""In d dimensions, a breadth of up to this over d costs little, since the fixed work for each point
then outweighs the products.
"""
_FAR, _NEAR = 4, 0.9
"""A point is far at this many times the median cost. At least this fraction of them is not."""


@dataclass(frozen=True)
class Method:
    plan: Plan
    breadth: int = 0
    """The breadth of the graph, which multiplies the number of neighbours. 0 for no descent."""
    far: float = math.inf
    """The squared distance past which a rough first label is not trusted."""

    @classmethod
    def chosen(cls, engine: Engine, settings: Settings, seeds: np.ndarray) -> Method:
        plan = make_plan(settings, engine.info, len(seeds))
        if not plan.may_descend:
            return cls(plan)
        ranks, costs = _surveyed(engine, seeds)
        breadth = _breadth(ranks, costs, len(seeds), seeds.shape[1], settings.may_relocate)
        far = max(_FAR * np.median(costs), np.quantile(costs, _NEAR))
        return cls(plan, breadth, float(far))

    @property
    def name(self) -> str:
        """The value of ``ccl`` that runs, or "descent"."""
        return "descent" if self.breadth else self.plan.ccl

    def phases(
        self, engine: Engine, settings: Settings, seeds: np.ndarray, prior: Prior | None = None
    ) -> Phases:
        assigner = Assigner(engine, self.plan.algorithm, seeds, settings.cosine, prior)
        if self.name == "descent":
            graph = Graph(engine, seeds, assigner.transform, self.breadth)
            return Phases(Loop(assigner, OnGraph(assigner, graph), graph), graph, self.far)
        return Phases(Loop(assigner, self._policy(assigner, seeds)))

    def _policy(self, assigner: Assigner, seeds: np.ndarray) -> Policy:
        if self.name == "dynamic":
            # Where the survey ruled a descent out, points have many centers about as near.
            return Audited(assigner, diffuse=self.plan.may_descend)
        if self.name == "static":
            return Static(assigner, seeds)
        return Exact(assigner) if self.name == "exact" else Off(assigner)


def _surveyed(engine: Engine, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some points: the second choice's rank among the center's neighbours, and the cost."""
    info = engine.info
    transform = Float32Transform.around(centers, info.peak, info.sparse)
    fraction = _SURVEYED / info.rows
    while True:
        survey = Survey(Centers(centers, transform), min(fraction, 1.0))
        found = sorted(dict(engine.run(survey, "survey of neighbours").ranks).items())
        ranks, costs = np.array([each for _, each in found]).reshape(-1, 2).T
        if 2 * len(ranks) >= _SURVEYED or fraction >= 1:
            return ranks, costs
        # Copies of a row count once, so data with many copies needs a larger sample.
        fraction *= _SURVEYED / (len(ranks) + 4)


def _breadth(ranks: np.ndarray, costs: np.ndarray, k: int, d: int, relocating: bool) -> int:
    """The least breadth of graph at which a descent loses nothing, or 0 if none would pay."""
    # Without relocation, a far group of points stays wherever the first rounds put it, so a miss
    # matters more the further the point is. Points then count by their cost.
    weights = None if relocating or not costs.any() else costs

    def coverage(breadth: int) -> float:
        """The mean of the coverage by one round's neighbours and that by all of them."""
        met = (ranks[:, None] <= breadth * np.array([NEIGHBOURS_PER_ROUND, NEIGHBOURS_KEPT])).mean(
            axis=1
        )
        return float(np.average(met, weights=weights))

    limit = MOST_NEIGHBOURS // NEIGHBOURS_PER_ROUND
    broadest = min(max(k // (_CENTERS_PER_BREADTH // (1 + relocating)), 1), limit)
    if relocating and coverage(1) >= _ENOUGH_WITH_RELOCATION:
        return min(max(_CHEAP_VALUES // d, 1), broadest, 3)
    safe = [breadth for breadth in range(1, broadest + 1) if coverage(breadth) >= _ENOUGH]
    if relocating and broadest == limit:
        floors = {_DIFFUSE_BREADTH: _DIFFUSE, limit: _LEAST_DIFFUSE}
        safe += [breadth for breadth, floor in floors.items() if coverage(breadth) >= floor]
    return min(safe, default=0)
