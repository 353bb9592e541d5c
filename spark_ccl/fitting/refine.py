"""Escaping a local minimum by moving centers from where they are least needed to where most.

Each step takes the centers whose points would lose least by going to their second choice, and splits
the costliest clusters with them. The lists and bounds carry over, so the rounds that follow measure
only the points near a change. The step is kept if the true cost fell.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.drawing import generator
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.results import Round
from spark_ccl.settings import Settings
from spark_ccl.shard.assign import Totals

E = lambda n, v: float(os.environ.get(n, v))
_SHARE = E("RSHARE", 0.1)
_GAIN = E("RGAIN", 1e-4)
_TRIAL = E("RTRIAL", 1e-4)
_FAILS = E("RFAILS", 6)
_NOISE = E("RNOISE", 0.1)


class Refiner:
    def __init__(self, engine: Engine, settings: Settings, centers: np.ndarray) -> None:
        ccl = "dynamic" if settings.ccl in ("dynamic", "static") else "exact"
        self._settings = replace(settings, ccl=ccl, algorithm="auto", ccl_size=None)
        self._centers = centers
        self.loop = Loop(engine, self._settings, centers)

    def steps(self, earlier: list[Round]) -> Iterator[tuple[np.ndarray, Round]]:
        loop, best, k = self.loop, self._centers, len(self._centers)
        totals = loop.settle(best, appraise=True)
        trial = replace(self._settings, min_gain=_TRIAL)
        count, fails, number = max(int(k * _SHARE), 1), 0, 0
        while fails < _FAILS and loop.cost_of(totals) > 0:
            start, number = time.perf_counter(), number + 1
            random = generator(trial.seed, number)
            centers = _swapped(best, totals, count, fails, random)
            outs = list(loop.rounds(centers, trial))
            centers = outs[-1].centers
            tried = loop.settle(centers, appraise=True)
            gain = 1 - loop.cost_of(tried) / loop.cost_of(totals)
            if os.environ.get("V"): print(number, count, len(outs), gain)
            if gain > 0:
                best, totals = centers, tried
            if gain < _GAIN:
                fails += count == 1
                count = max(count * 2 // 3, 1)
            else:
                fails = 0
            yield best, Round("refine", number, loop.cost_of(totals), len(outs), 0, 0, time.perf_counter() - start)
        outs = list(loop.rounds(best, self._settings))
        yield outs[-1].centers, Round("refine", number+1, 0, len(outs), 0, 0, 0)


def _swapped(
    centers: np.ndarray, totals: Totals, count: int, fails: int, random: np.random.Generator
) -> np.ndarray:
    k, d = centers.shape
    noise = _NOISE * fails
    utilities = totals.utilities * np.exp(noise * random.standard_normal(k))
    costs = totals.costs * np.exp(noise * random.standard_normal(k))
    parents = np.argsort(-costs)[:count]
    frozen = np.zeros(k, bool)
    frozen[parents] = True
    spares = []
    for j in np.argsort(utilities):
        if not frozen[j]:
            spares.append(j)
            squared = ((centers - centers[j]) ** 2).sum(axis=1)
            frozen[np.argsort(squared)[:2]] = True
            if len(spares) == count:
                break
    parents = parents[: len(spares)]
    radii = np.sqrt(totals.costs[parents] / totals.weights[parents] / d)
    offsets = 0.1 * radii[:, None] * random.standard_normal((len(parents), d))
    moved = centers.copy()
    moved[spares] = centers[parents] + offsets
    moved[parents] -= offsets
    return moved
