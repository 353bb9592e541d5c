"""The rounds of a fit, in order: a descent if the method has one, and then the plain loop."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spark_ccl.fitting.descent import USUAL_ROUNDS, descend
from spark_ccl.fitting.drawing import Stream, generator
from spark_ccl.fitting.graph import Graph
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.refine import refine, step_of
from spark_ccl.fitting.results import Round, RoundResult
from spark_ccl.fitting.shard_workspace import ShardWorkspace
from spark_ccl.settings import Settings
from spark_ccl.shard.search.exact import unit_rows

_LEAST_GAIN = 0.01
"""Each new descent gains about a fifth of what the one before did. So refining by descents stops at
the first that gains under this fraction.
"""


@dataclass
class Phases:
    loop: Loop
    """The loop whose labels the shards hold."""
    graph: Graph | None = None
    """The graph of the descent, if there is one."""
    far: float = math.inf
    """As in ``Method``."""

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
        """For the arguments, see ``Loop.rounds``."""
        if self.graph:
            assigner = self.loop.assigner
            space = ShardWorkspace(assigner, self.graph, centers, random, self.far)
            for entry in descend(space, settings, done, may_relocate=may_relocate):
                centers, done, cost = space.centers, entry.number, math.inf
                yield RoundResult(centers, entry)
            del space  # It holds several arrays as large as the centers.
            if settings.cosine:
                centers = assigner.with_frozen_restored(unit_rows(centers))
        yield from self.loop.rounds(
            centers, settings, random, done, cost, may_relocate=may_relocate, confirmed=confirmed
        )

    def refined(
        self, best: np.ndarray, settings: Settings, cost: float, earlier: list[Round]
    ) -> Iterator[tuple[np.ndarray, Round]]:
        """The steps of ``refine``. After a descent, each is a whole new descent."""
        if not self.graph:
            self.loop, settings = self.loop.for_refining(best, settings)
            yield from refine(self.loop, settings, best, cost, earlier)
            return
        self.graph.breadth = max(self.graph.breadth, 2)
        self.graph.update(best)
        settings = replace(settings, max_iter=min(settings.max_iter, USUAL_ROUNDS + 3))
        costs = [math.inf, cost, *(step.cost for step in earlier)]
        cost = self.loop.cost_of(self.loop.measure(best).costs)
        while 0 < costs[-1] < (1 - _LEAST_GAIN) * costs[-2]:
            start, number, rounds = time.perf_counter(), len(costs) - 1, []
            random = generator(settings.seed, Stream.REFINE, number)
            for update in self.rounds(best, settings, random, may_relocate=True, confirmed=False):
                rounds.append(update.round)
            tried = self.loop.measure(update.centers)
            if self.loop.cost_of(tried.costs) < cost:
                best, cost = update.centers, self.loop.cost_of(tried.costs)
            costs.append(cost)
            yield best, step_of(number, cost, rounds, tried.counts, start)
