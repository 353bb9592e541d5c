"""Escaping a local minimum by moving centers from where they are least needed to where most.

A step takes the centers whose points would lose least by going to their second choice, and splits
the costliest clusters with them. Lists and bounds carry over, so the rounds that follow skip the
points that are provably far from every change. The step is kept only if the true cost fell.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from spark_ccl.fitting.drawing import Stream, generator
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.relocation import choose_moves, split_at_random
from spark_ccl.fitting.results import Round
from spark_ccl.fitting.workspace import Moves
from spark_ccl.settings import Settings
from spark_ccl.shard.rounds.assign import RemovalCosts
from spark_ccl.shard.rounds.passes import Counts

_ROUNDING = 1e-12
_LEAST_GAIN, _PATIENCE = 1e-4, 12
"""A step fails if it gains a smaller fraction of the cost, and so many failures in a row end it."""
_HOPELESS_PATIENCE = 3
"""Refining ends after this many failures in a row, if no move looks promising any more."""
_HORIZON = 20
"""A step is given up when this many rounds like its last would not bring the cost low enough."""
_JITTER, _MOST_JITTER = 0.07, 0.5
"""Each failure adds this much noise to the ranking of centers, so that others get their turn."""


@dataclass
class _Schedule:
    """How many centers to move next. It follows from the costs so far, so it can be resumed."""

    count: int
    cost: float
    failures: int = 0

    def record(self, cost: float) -> None:
        if cost < (1 - _LEAST_GAIN) * self.cost:
            self.failures = 0
        else:
            self.failures += 1
            self.count = max(2 * self.count // 3, 1)
        self.cost = cost

    def ended(self, totals: RemovalCosts) -> bool:
        hopeless = self.failures >= _HOPELESS_PATIENCE and not _promising(totals)
        return hopeless or self.failures >= _PATIENCE or self.cost == 0


def _promising(totals: RemovalCosts) -> int:
    """How many centers cost less to remove than a split could gain at most: a cluster's
    whole cost.
    """
    return int(np.count_nonzero(np.sort(totals.removal_costs) < -np.sort(-totals.costs)))


def refine(
    loop: Loop, settings: Settings, best: np.ndarray, cost: float, earlier: list[Round]
) -> Iterator[tuple[np.ndarray, Round]]:
    """Yields the best centers so far after each step.

    ``best`` are centers whose rounds ended at ``cost``. ``earlier`` has the steps of a resumed fit.
    """
    number, totals = len(earlier), loop.measure_removal_costs(best)
    schedule, last = _Schedule(max(len(best) // 10, 1), cost), False
    for step in earlier:
        last = schedule.ended(totals)
        schedule.record(step.cost)
    # A trial's rounds are cut short, so a last step moves no center and converges fully.
    while not last:
        start, last, number = time.perf_counter(), schedule.ended(totals), number + 1
        random, target = generator(settings.seed, Stream.REFINE, number), loop.cost_of(totals.costs)
        moves = Moves.none() if last else _moves(loop, best, totals, schedule, random)
        sizes, rounds = (totals.costs, totals.weights), []
        centers = split_at_random(loop.graph, best, moves, *sizes, settings.cosine, random)
        for update in loop.rounds(centers, settings, random, may_relocate=True, confirmed=last):
            centers = update.centers
            rounds.append(update.round)
            if not last and _decided(rounds, target):
                break
        tried = loop.measure_removal_costs(centers)
        if loop.cost_of(tried.costs) < (1 - _ROUNDING) * target:
            best, totals = centers, tried
        schedule.record(loop.cost_of(totals.costs))
        yield best, step_of(number, schedule.cost, rounds, tried.counts, start)


def _moves(
    loop: Loop,
    centers: np.ndarray,
    totals: RemovalCosts,
    schedule: _Schedule,
    random: np.random.Generator,
) -> Moves:
    jitter = min(_JITTER * schedule.failures, _MOST_JITTER)
    blur, empty = np.exp(jitter * random.standard_normal((2, len(centers)))), totals.weights <= 0
    count = max(min(schedule.count, _promising(totals)), int(empty.sum()), 1)
    removal_costs = np.where(empty, -1.0, totals.removal_costs * blur[1])
    return choose_moves(
        totals.costs * blur[0], removal_costs, count, partial(loop.graph.heirs, centers)
    )


def step_of(number: int, cost: float, rounds: list[Round], last: Counts, start: float) -> Round:
    """A step's entry in the history, from its rounds and its last pass."""
    moved, distances, scanned = [
        getattr(last, name) + sum(each[name] for each in rounds)
        for name in ("moved", "distances", "scanned")
    ]
    return Round("refine", number, cost, moved, distances, scanned, time.perf_counter() - start)


def _decided(rounds: list[Round], target: float) -> bool:
    """Whether a step's rounds have shown that it will end below ``target``, or that it will not."""
    if len(rounds) < 3:
        return False
    cost, gain = rounds[-1].cost, rounds[-2].cost - rounds[-1].cost
    return gain < _LEAST_GAIN * cost if cost < target else cost - _HORIZON * gain > target
