"""Choosing k by the f(K) of Pham, Dimov and Nguyen."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.errors import InputError
from spark_ccl.fitting.plan import check
from spark_ccl.fitting.results import Choice, Progress, Step, silent
from spark_ccl.fitting.seeding.growth import grow
from spark_ccl.settings import Settings

THRESHOLD = 0.85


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
    # f(K) needs the cost at K - 1 as well.
    needed = sorted({1, *wanted, *(k - 1 for k in wanted)} - {0})
    costs: dict[int, float] = {}
    scores = dict.fromkeys(wanted, 1.0)
    best, least = np.empty(0), THRESHOLD
    for centers, loop in grow(engine, settings, needed):
        k = len(centers)
        costs[k] = loop.cost_of(loop.measure(centers).costs)
        if k in scores and costs.get(k - 1):
            scores[k] = costs[k] / (_alpha(k, engine.info.dimensions) * costs[k - 1])
        if k == 1 or scores.get(k, 1.0) < least:
            best, least = centers, min(scores.get(k, 1.0), least)
        progress(Step("choosing", len(costs), len(needed)))
    return Choice(
        best=len(best),
        ks=wanted,
        costs=[costs.get(k, 0.0) for k in wanted],
        scores=list(scores.values()),
        recommended=[k for k in wanted if scores[k] < THRESHOLD],
        centers=best,
    )


def _alpha(k: int, d: int) -> float:
    """The closed form of a(2) = 1 - 3 / 4d and a(K) = a(K - 1) + (1 - a(K - 1)) / 6."""
    return 1 - 3 / (4 * d) * (5 / 6) ** (k - 2)
