"""The plain rounds of k-means: assign the points, and move each center to its mean."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.centers import cost_of, distances_between, within_tol
from spark_ccl.fitting.graph import AllCenters
from spark_ccl.fitting.plan import make_plan
from spark_ccl.fitting.policies import Audited, Exact, Policy
from spark_ccl.fitting.relocation import choose_moves, split_at_random
from spark_ccl.fitting.results import Round, RoundResult
from spark_ccl.kernels.layout import Sums
from spark_ccl.settings import Settings
from spark_ccl.shard.rounds.assign import (
    Assign,
    Measure,
    Measured,
    MeasureRemovalCosts,
    RemovalCosts,
)
from spark_ccl.shard.rounds.passes import Counts
from spark_ccl.shard.rounds.renewal import Renewal

_ROUNDING = 1e-14


class Loop:
    """Runs rounds over one set of candidate lists.

    Its ``policy`` decides which lists are renewed.
    """

    def __init__(self, assigner: Assigner, policy: Policy, graph: AllCenters | None = None) -> None:
        self.assigner, self._policy = assigner, policy
        self.graph = graph or AllCenters()
        self._measuring: Measure | None = None
        """The last pass, if it was ``measure``."""

    def rounds(
        self,
        centers: np.ndarray,
        settings: Settings,
        random: np.random.Generator,
        done: int = 0,
        cost: float = math.inf,
        *,
        may_relocate: bool,
        confirmed: bool = True,
    ) -> Iterator[RoundResult]:
        """Assign and update until the centers rest, after ``done`` rounds that ended at ``cost``.

        If it ``may_relocate``, the centers of empty clusters are moved to split others. If
        ``confirmed``, a round that trusted stale lists cannot end the fit: the policy may ask for a
        thorough round first.
        """
        assigner, policy, self._measuring = self.assigner, self._policy, None
        renewal: Renewal | None = policy.first(centers)
        for number in range(done + 1, settings.max_iter + 1):
            start, last = time.perf_counter(), number == settings.max_iter
            renewal = renewal or policy.next(centers)
            operation = Assign(*assigner.next_pass(centers, renewal), renewal)
            totals, reply = assigner.summed(operation, f"round {number}")
            self.graph.after_round()
            policy.observe(centers, renewal, totals, reply)
            updated = assigner.means(centers, totals, 1.0 if last else policy.stride)
            before, cost = cost, self.cost_of(totals.costs)
            stalled = settings.min_gain > 0 and before - cost < settings.min_gain * before
            at_rest = stalled or self._still(centers, updated, reply.counts, settings)
            at_rest &= not assigner.raise_precision_for(cost / assigner.engine.info.weight)
            renewal = policy.confirmation(stalled) if at_rest and confirmed else None
            converged = at_rest and renewal is None
            if may_relocate and not (last or converged) and totals.weights.min() <= 0:
                split = self._split_for_empty(centers, updated, totals, random)
                if split is not updated:
                    updated, renewal = split, policy.first(split)
            entry = Round("rounds", number, cost, *reply.counts.work, time.perf_counter() - start)
            yield RoundResult(centers := updated, entry, converged)
            if converged:
                return

    def measure(self, centers: np.ndarray, *, label: bool = False) -> Measured:
        """The true sizes and costs for these centers, by one more pass."""
        if not self._measuring or self._measuring.centers.values is not centers:
            renewal = self._policy.last()
            self._measuring = Measure(*self.assigner.next_pass(centers, renewal), renewal, label)
        return self.assigner.engine.run(
            replace(self._measuring, label=label), "true labels and cost"
        )

    def measure_removal_costs(self, centers: np.ndarray) -> RemovalCosts:
        renewal, self._measuring = self._policy.thorough(), None
        operation = MeasureRemovalCosts(*self.assigner.next_pass(centers, renewal), renewal)
        return self.assigner.engine.run(operation, "removal costs")

    def for_refining(self, centers: np.ndarray, settings: Settings) -> tuple[Loop, Settings]:
        """A loop and settings for ``refine``. Relocation needs lists that are renewed, in every
        mode.
        """
        ccl = "dynamic" if settings.ccl in ("dynamic", "static") else "exact"
        settings = replace(settings, ccl=ccl, algorithm="elkan", ccl_size=None)
        plan = make_plan(settings, self.assigner.engine.info, len(centers))
        assigner = Assigner(self.assigner.engine, plan.algorithm, centers, settings.cosine)
        policy = Audited(assigner, diffuse=False) if plan.ccl == "dynamic" else Exact(assigner)
        return Loop(assigner, policy), settings

    def cost_of(self, costs: np.ndarray) -> float:
        return cost_of(costs, self.assigner.cosine)

    def _still(self, old: np.ndarray, new: np.ndarray, counts: Counts, settings: Settings) -> bool:
        if not counts.moved:
            return True
        moves = distances_between(old, new)
        furthest = float(moves.max())
        if within_tol(furthest, settings) or (moves**2).sum() <= settings.total_shift:
            return True
        # Without its old labels a shard cannot say that nothing moved; the centers can.
        barely = counts.fresh and furthest <= _ROUNDING * self.assigner.engine.info.peak
        return bool(barely and np.allclose(old, new, rtol=_ROUNDING, atol=0))

    def _split_for_empty(
        self, old: np.ndarray, new: np.ndarray, totals: Sums, random: np.random.Generator
    ) -> np.ndarray:
        """``new``, or a copy in which the centers of empty clusters split the most scattered."""
        empty = totals.weights <= 0
        scatters = totals.costs - totals.weights * distances_between(old, new) ** 2
        # What is left of the cost of identical rows is rounding, and no split parts them.
        gains = np.where(scatters > 1e-9 * totals.costs, scatters, 0)
        # An empty cluster has no points to pass on, so it is its own heir.
        moves = choose_moves(gains, np.where(empty, -1.0, np.inf), int(empty.sum()), np.asarray)
        moves = moves.only(empty[moves.spares])
        if not len(moves.spares):
            return new
        cosine = self.assigner.cosine
        return split_at_random(self.graph, new, moves, gains, totals.weights, cosine, random)
