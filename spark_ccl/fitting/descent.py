"""The descent: the first rounds of a fit with many centers, which beat Lloyd's for far less work.

Each point is measured only against the neighbours of its center. That can miss the nearest center,
and three things make up for it:

- A move counts what it does to both means (Hartigan). Leaving a cluster of m points saves m / (m -
  1) times the squared distance, and joining one costs m / (m + 1) times.
- A center moves past its mean (over-relaxation), which lowers the cost as long as it goes less than
  twice the way.
- Centers that are cheap to remove are moved into the clusters that gain most from a split.

The descent ends early if the *scatter*, which is the cost with every center at its mean, stops
falling. It runs longer while relocation clearly pays. This module holds the decisions, and a
``workspace`` does the arithmetic.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from spark_ccl.fitting.centers import stable_order, within_tol
from spark_ccl.fitting.relocation import choose_moves
from spark_ccl.fitting.results import Round
from spark_ccl.fitting.workspace import Outcome, Prospects, Workspace
from spark_ccl.settings import Settings

USUAL_ROUNDS = 16
"""How many rounds a descent runs. Without relocation, later ones gain under 0.1% each."""
_SETTLING = 5
"""How many rounds should follow the last relocation. If ``max_iter`` is low, three will do."""
_CLEAR_GAIN = 1e-3
"""Relocation goes on past the usual rounds while it is sure to save this fraction of the cost."""
_STRIDE = 1.7
"""Over-relaxation: a center moves this many times the way to its mean."""
_SMALLEST = 20
"""In Hartigan's factors, a cluster counts as at least this large. All points move at once, so the
low price of joining a tiny cluster would draw too many.
"""


def descend(
    space: Workspace, settings: Settings, done: int, *, may_relocate: bool
) -> Iterator[Round]:
    """Run the rounds of a descent that follow ``done`` earlier ones, and yield after each.

    It leaves at least one of ``max_iter`` for a plain round, so that centers end as the means of
    near points.
    """
    most, info = settings.max_iter - 1, space.info
    schedule = _RelocationSchedule(space, done, most, may_relocate)
    # If centers are free to move anyway, an approximate first label is good enough.
    space.start(rough=may_relocate and not done)
    factors, scatter, number = None, math.inf, done
    while number < (last := min(schedule.end, most)):
        start, number = time.perf_counter(), number + 1
        # The first and the last round move centers exactly to their means.
        stride = _STRIDE if done + 1 < number < last else 1.0
        if (cut := schedule.clusters_to_cut(number)) is None:
            outcome, prospects = space.round(number, stride, factors), None
        else:
            outcome, prospects = space.round_with_cuts(number, stride, factors, cut)
        cost, weights = max(float(outcome.costs.sum()), 0.0), outcome.weights
        before, scatter = scatter, cost - float((weights * outcome.shifts**2).sum())
        stalled = before - scatter <= settings.min_gain * scatter
        stalled |= within_tol(outcome.shifts.max(), settings)
        if schedule.busy:
            weights = schedule.step(number, outcome, prospects, scatter)
            stalled, scatter = False, math.inf
        if not outcome.precise:
            stalled, scatter = False, math.inf
        # Centers move furthest in the first round. A split finds the neighbours by itself.
        if number == done + 1 or (number in (4, 10) and not may_relocate):
            space.find_neighbours()
        sizes = np.maximum(weights * (info.rows / info.weight), _SMALLEST)
        factors = np.column_stack([sizes / (sizes + 1), sizes / (sizes - 1)]).astype(np.float32)
        cost /= 2 if settings.cosine else 1
        yield Round("rounds", number, cost, *outcome.work, time.perf_counter() - start)
        if stalled:
            return


class _RelocationSchedule:
    """Decides in which rounds of a descent centers are relocated, and which ones.

    That is every second round, since a cut needs two to find its direction. Two rounds after a
    relocation it is reviewed, and taken back if the scatter did not fall.
    """

    def __init__(self, space: Workspace, done: int, most: int, may_relocate: bool) -> None:
        self._space, self._latest = space, most - 3
        self._costs = np.empty(0)
        self._cuts_are_aimed = False
        self._min_saving = 0.5
        """A split must save this fraction of its spare's removal cost. Rounds win back the rest."""
        self._on_trial: tuple[int, float, np.ndarray] | None = None
        """The round that will judge the last relocation, and the scatter and weights before it."""
        self._due: int | None = None
        if may_relocate:
            self._plan(done + 3, clearly_pays=False)
        self.end = USUAL_ROUNDS
        """The round that the descent should last to."""

    @property
    def busy(self) -> bool:
        """Whether a relocation is planned, or waits for its review."""
        return bool(self._due or self._on_trial)

    def clusters_to_cut(self, number: int) -> np.ndarray | None:
        """The costlier half of the clusters, if a relocation needs cuts in this round."""
        # The first cuts need a round to find their directions. Later ones start from those.
        wanted = number == self._due or (self._due and not self._cuts_are_aimed)
        if not (wanted and len(self._costs)):
            return None
        return np.sort(stable_order(-self._costs)[: len(self._costs) // 2])

    def step(
        self, number: int, outcome: Outcome, prospects: Prospects | None, scatter: float
    ) -> np.ndarray:
        """After a round: split, go back or do nothing. Returns about each cluster's weight then."""
        self._costs, weights = outcome.costs, outcome.weights
        if prospects:
            self._cuts_are_aimed = bool(prospects.gains.any())
        if self._on_trial and number >= self._on_trial[0]:
            (_, scatter_before, weights_before), self._on_trial = self._on_trial, None
            if not scatter < scatter_before:
                self._go_back(number)
                return weights_before
        if number != self._due or not prospects:
            return weights
        gains, removal_costs = prospects.gains, np.where(weights > 0, prospects.removal_costs, -1.0)
        # Up to a tenth of the centers may move, or more if each split would save twice what its
        # spare loses. A cluster that is named as a parent cannot be a spare, so no more parents are
        # asked for than are likely to pay.
        best, least = -np.sort(-gains), np.sort(removal_costs.clip(0))
        likely, clear = (int((best > factor * least).sum()) for factor in (self._min_saving, 2))
        count = max(min(likely, len(gains) // 10), clear)
        moves = choose_moves(gains, removal_costs, count, self._space.heirs.take)
        saved, lost = gains[moves.parents], removal_costs[moves.spares]
        moves = moves.only(saved > self._min_saving * lost)
        if not len(moves.spares):
            self._due = None
            self._space.find_neighbours()
            return weights
        sure = np.maximum(saved - lost.clip(0), 0).sum()
        self._plan(number + 2, clearly_pays=sure > _CLEAR_GAIN * scatter)
        self._on_trial = number + 2, scatter, weights.copy()
        self.end = max(self.end, number + _SETTLING)
        self._space.split(moves)
        for each in (weights, self._costs):
            each[moves.spares] = each[moves.parents] = each[moves.parents] / 2
        return weights

    def _plan(self, number: int, clearly_pays: bool) -> None:
        wanted = clearly_pays or number + _SETTLING <= USUAL_ROUNDS
        self._due = number if wanted and number <= self._latest else None

    def _go_back(self, number: int) -> None:
        """Take the last relocation back. Then make only moves that pay at once, or else none."""
        self._due = None
        if self._min_saving < 1:
            self._plan(number + 2, clearly_pays=False)
        self._min_saving, self._cuts_are_aimed = 1.0, False
        self._space.go_back()
