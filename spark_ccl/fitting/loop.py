"""The rounds of k-means."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.centers import distances_between, means_of
from spark_ccl.fitting.plan import make_plan
from spark_ccl.fitting.renewal import Renewer
from spark_ccl.fitting.results import Round
from spark_ccl.settings import Settings
from spark_ccl.shard.assign import Totals

_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Outcome:
    centers: np.ndarray
    """After the round's update."""
    round: Round
    converged: bool


class Loop:
    """Rounds that share one set of lists, made from ``seeds``."""

    def __init__(self, engine: Engine, settings: Settings, seeds: np.ndarray) -> None:
        self.plan = make_plan(settings, engine.census, len(seeds))
        self._cosine = settings.cosine
        self._assigner = Assigner(engine, self.plan, seeds)
        self._renewer = Renewer(self._assigner)

    def rounds(
        self,
        centers: np.ndarray,
        settings: Settings,
        done: int = 0,
        cost: float = math.inf,
        *,
        vouched: bool = True,
    ) -> Iterator[Outcome]:
        """Assign and update until the centers settle, after ``done`` rounds that ended at ``cost``.

        If ``vouched``, a round on trusted lists cannot be the last: a thorough one has to agree.
        """
        thorough = True
        for number in range(done + 1, settings.max_iter + 1):
            start = time.perf_counter()
            renewal = self._renewer.due(thorough)
            totals = self._assigner.assign(centers, renewal, f"round {number}")
            self._renewer.observe(centers, renewal, totals)
            updated = means_of(centers, totals, self._cosine)
            before, cost = cost, self.cost_of(totals)
            stalled = settings.min_gain > 0 and before - cost < settings.min_gain * before
            thorough = stalled or self._still(centers, updated, totals, settings.tol)
            converged = thorough and (not vouched or self._renewer.vouches_for(renewal))
            centers, seconds = updated, time.perf_counter() - start
            counts = totals.moved, totals.distances, totals.scanned
            yield Outcome(centers, Round("rounds", number, cost, *counts, seconds), converged)
            if converged:
                return

    def converge(self, centers: np.ndarray, settings: Settings) -> np.ndarray:
        for outcome in self.rounds(centers, settings):
            centers = outcome.centers
        return centers

    def settle(self, centers: np.ndarray, *, appraise: bool = False, label: bool = False) -> Totals:
        """The true sizes and costs for these centers."""
        renewal = self._renewer.thorough()
        return self._assigner.assign(
            centers, renewal, "true labels and cost", settle=True, appraise=appraise, label=label
        )

    def cost_of(self, totals: Totals) -> float:
        """Between unit vectors, 1 - cosine is half the squared distance."""
        return max(float(totals.costs.sum()), 0.0) / (2 if self._cosine else 1)

    def _still(self, old: np.ndarray, new: np.ndarray, totals: Totals, tol: float) -> bool:
        furthest = float(distances_between(old, new).max())
        if totals.moved == 0 or (furthest**2 / 2 if self._cosine else furthest) <= tol:
            return True
        # Without its old labels a shard cannot say that nothing moved; the centers can.
        barely = totals.fresh and furthest <= _ROUNDING * self._assigner.engine.census.peak
        return bool(barely and np.allclose(old, new, rtol=_ROUNDING, atol=0))
