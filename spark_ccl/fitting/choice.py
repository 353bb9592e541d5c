"""Choosing k: by the f(K) of Pham, Dimov and Nguyen, or else by the knee of the costs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError, muted
from spark_ccl.fitting.fit import fit
from spark_ccl.fitting.plan import check
from spark_ccl.fitting.results import Choice, Progress, Step, silent
from spark_ccl.settings import Settings

THRESHOLD = 0.85
_WEAK = 0.92
"""An f(K) under this is still lower than noise gives, which was 0.93 at the least, on 60 rows."""
_KNEE = 6.0
"""At a knee, the last center saved this many times as much as each of the next ones does. Plain
topics give 20 or more, round noise under 4, and noise with one long axis up to 5.
"""
_AHEAD = 3
"""How many next ones that is. A mean over several evens out the luck of single fits."""
_KEPT_VALUES = 1 << 16
"""Larger centers are not kept for every k. The best are fitted again, with the same result."""


def checked_range(ks: Iterable[int]) -> list[int]:
    values = list(ks) if isinstance(ks, Iterable) else []
    if not values or not all(isinstance(k, Integral) and int(k) >= 1 for k in values):
        raise InputError(f"ks must be whole numbers of at least 1, like range(1, 31), not {ks!r}.")
    return sorted(set(map(int, values)))


def choose(
    engine: Engine, ks: Iterable[int], settings: Settings, progress: Progress = silent
) -> Choice:
    wanted = checked_range(ks)
    check(engine, settings, wanted[-1])
    curve = _Curve(engine, settings, progress)
    # f(K) needs the cost at K - 1 as well.
    curve.extend({1, *wanted, *(k - 1 for k in wanted)} - {0})
    scores = {k: curve.score(k) for k in wanted}
    best = min(wanted, key=scores.__getitem__)
    recommended = [k for k in wanted if scores[k] < THRESHOLD]
    verdict = f"The best k is {best}, with the lowest f(k) of those under {THRESHOLD}."
    if not recommended:
        best, recommended, verdict = _without_low_score(curve, scores)
    if best == wanted[-1] > wanted[0]:
        verdict += " That is the largest k that was tried, so widen the range."
    costs = [curve.costs[k] for k in wanted]
    centers = curve.centers(best)
    return Choice(best, wanted, costs, list(scores.values()), recommended, centers, verdict)


def _without_low_score(curve: _Curve, scores: dict[int, float]) -> tuple[int, list[int], str]:
    """The best k, those that are recommended, and the verdict.

    In many dimensions most of the cost is noise that no center removes, so f(K) hardly falls even
    where clusters are plain. But then the gains drop once every cluster has its center.
    """
    start = f"No f(k) is under {THRESHOLD}"
    ks = [k for k in scores if k > 1]
    curve.extend(k + _AHEAD for k in ks)
    knees = {k: curve.knee(k) for k in ks}
    if knees and knees[best := max(knees, key=knees.__getitem__)] >= _KNEE:
        gain = f"center {best} saves {knees[best]:.0f} times as much as each of the next"
        return best, [best], f"{start}, but the costs have a knee: {gain}."
    # A caller who leaves 1 out of the range wants the rows split, if there is any ground for it.
    if 1 not in scores and scores[best := min(scores, key=scores.__getitem__)] < _WEAK:
        return best, [], f"{start}, so the evidence is weak. The best k in this range is {best}."
    return 1, [], f"{start}, and the costs have no knee: the data shows no clusters in this range."


class _Curve:
    """The cost of a fit at each k."""

    def __init__(self, engine: Engine, settings: Settings, progress: Progress) -> None:
        self._engine, self._progress = engine, progress
        # Choosing needs rounds even where the caller wants none afterwards.
        max_iter = settings.max_iter or Settings.max_iter
        self._settings = replace(settings, max_iter=max_iter, balance=None, checkpoint=None)
        self.costs: dict[int, float] = {}
        self._kept: dict[int, np.ndarray] = {}

    def extend(self, ks: Iterable[int]) -> None:
        new = sorted(set(ks) - set(self.costs))
        total = len(self.costs) + len(new)
        for k in new:
            # Once every point is a center, there is nothing more to fit.
            spent = any(cost == 0 for less, cost in self.costs.items() if less < k)
            self.costs[k] = 0.0 if spent else self._fitted(k)[1]
            self._progress(Step("choosing", len(self.costs), total))

    def centers(self, k: int) -> np.ndarray:
        return self._kept[k] if k in self._kept else self._fitted(k)[0]

    def _fitted(self, k: int) -> tuple[np.ndarray, float]:
        """The centers and their cost."""
        info, sampled = self._engine.info, self._engine.is_sampled
        # Measuring would read all the rows for each k. The last round has the sample's cost.
        with muted("distinct points of positive"):
            result = fit(self._engine, replace(self._settings, k=k), measure=not sampled)
        if result.centers.size <= _KEPT_VALUES:
            self._kept[k] = result.centers
        cost = result.history[-1].cost if sampled else result.cost
        # What is left of the cost may be no more than the rounding of the centers.
        rounding = info.weight * info.dimensions * (1e-15 * info.peak) ** 2
        return result.centers, cost if cost > rounding else 0.0

    def score(self, k: int) -> float:
        if not self.costs.get(k - 1):
            return 1.0
        # The closed form of a(2) = 1 - 3 / 4d and a(K) = a(K - 1) + (1 - a(K - 1)) / 6.
        alpha = 1 - 3 / (4 * self._engine.info.dimensions) * (5 / 6) ** (k - 2)
        return self.costs[k] / (alpha * self.costs[k - 1])

    def knee(self, k: int) -> float:
        """What center k saves, as a multiple of what each of the next ones saves."""
        costs = self.costs
        # A fit may end in a poor minimum, so each side of the knee gets its best known cost.
        before = min(cost for less, cost in costs.items() if less < k)
        after = min(cost for more, cost in costs.items() if k < more <= k + _AHEAD)
        # A center on one row saves that row's cost, so no true gain is less than the mean of those.
        least = costs[k] / self._engine.info.rows
        return (before - costs[k]) / max((costs[k] - after) / _AHEAD, least) if least else 0.0
