"""Choosing how a fit's rounds run: once, from the settings and one survey of the points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.descent import Descent
from spark_ccl.fitting.graph import REACH, WIDTH, Graph
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.plan import Plan, make_plan
from spark_ccl.fitting.policies import Audited, Exact, Off, Static
from spark_ccl.fitting.prior import Prior
from spark_ccl.kernels.neighbours import MOST_NEIGHBOURS
from spark_ccl.settings import Settings
from spark_ccl.shard.scanner import View
from spark_ccl.shard.survey import Survey
from spark_ccl.shard.work import Centers

_SURVEYED = 800
_ENOUGH, _ENOUGH_WITH_RELOCATION = 0.85, 0.7
"""Coverage. From given centers, a descent breaks even with Lloyd's rounds at about 0.78."""
_CENTERS_PER_BREADTH = 600
"""With fewer, renewing lists by full scans is as quick. Relocation makes half as many worth it."""
_CHEAP_VALUES = 100
"""In few dimensions the work for each point outweighs the products, so breadth costs little."""


@dataclass(frozen=True)
class Method:
    plan: Plan
    breadth: int = 0
    """That of the graph, if rounds keep to each center's neighbours."""

    @classmethod
    def chosen(cls, engine: Engine, settings: Settings, seeds: np.ndarray) -> Method:
        plan = make_plan(settings, engine.info, len(seeds))
        return cls(plan, _breadth(engine, seeds, settings.may_relocate) if plan.may_descend else 0)

    @property
    def name(self) -> str:
        """The value of ``ccl`` that runs, or "descent"."""
        return "descent" if self.breadth else self.plan.ccl

    def loop(
        self, engine: Engine, settings: Settings, seeds: np.ndarray, prior: Prior | None = None
    ) -> Loop:
        assigner = Assigner(engine, self.plan.algorithm, seeds, settings.cosine, prior)
        if self.name == "descent":
            return Descent(assigner, Graph(engine, seeds, assigner.view, self.breadth))
        if self.name == "dynamic":
            # Where the survey ruled a descent out, points have many centers about as near.
            return Loop(assigner, Audited(assigner, diffuse=self.plan.may_descend))
        if self.name == "static":
            return Loop(assigner, Static(assigner, seeds))
        return Loop(assigner, Exact(assigner) if self.name == "exact" else Off(assigner))


def _breadth(engine: Engine, centers: np.ndarray, relocating: bool) -> int:
    """How broad a graph must be for a fit to lose nothing by it; 0 if none would pay.

    The evidence is how often a point's second choice is among the centers that it would meet.
    """
    info, k = engine.info, len(centers)
    view = View.around(centers, info.peak, info.sparse)
    share = _SURVEYED / info.rows
    while True:
        survey = Survey(Centers(centers, view), min(share, 1.0))
        found = sorted(dict(engine.run(survey, "survey of neighbours").ranks).items())
        ranks, costs = np.array([each for _, each in found]).reshape(-1, 2).T
        if 2 * len(ranks) >= _SURVEYED or share >= 1:
            break
        # Copies of a row count once, so data with many copies needs a larger share.
        share *= _SURVEYED / (len(ranks) + 4)

    # Without relocation, where a far group of points goes in the first rounds is where it stays.
    # So points then count by their cost.
    weights = None if relocating or not costs.any() else costs

    def coverage(breadth: int) -> float:
        """Halfway between that of one round and that of all the turns."""
        met = (ranks[:, None] <= breadth * np.array([WIDTH, REACH])).mean(axis=1)
        return float(np.average(met, weights=weights))

    broadest = min(
        max(k // (_CENTERS_PER_BREADTH // (1 + relocating)), 1), MOST_NEIGHBOURS // WIDTH
    )
    if relocating and coverage(1) >= _ENOUGH_WITH_RELOCATION:
        return min(max(_CHEAP_VALUES // info.dimensions, 1), broadest, 3)
    safe = [breadth for breadth in range(1, broadest + 1) if coverage(breadth) >= _ENOUGH]
    return min(safe, default=0)
