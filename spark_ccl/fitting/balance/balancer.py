"""Balancing a fit: rounds with prices, and then an auction that makes the limit hold."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spark_ccl.errors import warn
from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.balance.auction import auction
from spark_ccl.fitting.balance.prices import Prices
from spark_ccl.fitting.balance.rounds import priced_rounds
from spark_ccl.fitting.centers import cost_of
from spark_ccl.fitting.drawing import Stream, generator
from spark_ccl.fitting.graph import Graph
from spark_ccl.fitting.loop import Loop
from spark_ccl.fitting.results import Round
from spark_ccl.fitting.seeding.plusplus import refilled
from spark_ccl.settings import Settings
from spark_ccl.shard.rounds.algorithms import Lloyd
from spark_ccl.shard.rounds.assign import Measured

_MORE_PASSES = 2
_UPSET = 0.01
"""If the auction adds this fraction to the cost, the centers no longer suit, and rounds run again.
"""


class Balanced(NamedTuple):
    centers: np.ndarray
    prices: np.ndarray | None
    """None if the limit holds without any."""
    totals: Measured


class _Score(NamedTuple):
    """The lower the better: first by the largest excess weight, then by empty clusters and cost."""

    excess: float
    empty: int
    cost: float

    @classmethod
    def of(cls, prices: Prices, totals: Measured) -> _Score:
        # Rounded, so that the last digits of a sum do not decide.
        excess = max(prices.excess(totals.weights).max(), 0)
        empty = int(np.count_nonzero(totals.weights <= 0))
        return cls(float(f"{excess:.7g}"), empty, float(f"{totals.costs.sum():.7g}"))


class Balancer:
    def __init__(self, loop: Loop, settings: Settings, centers: np.ndarray, cost: float) -> None:
        assert settings.balance is not None
        self._engine, self._settings, self._graph = loop.assigner.engine, settings, loop.graph
        self._assigner = loop.assigner
        if not isinstance(loop.graph, Graph):
            self._assigner = Assigner(self._engine, Lloyd(0), centers, settings.cosine)
        # Margins are read from the bounds of a scan, which 16 bits would leave too loose.
        self._assigner.transform = replace(self._assigner.transform, use_int16=False)
        self._prices = Prices(self._engine, centers, settings.balance, cost)
        self._best = _Score(np.inf, 0, np.inf)
        self.result: Balanced

    def steps(self, label: bool) -> Iterator[Round]:
        """Yields each step. After the last, ``result`` is set."""
        start = time.perf_counter()
        for number, totals in enumerate(self._passes(label), 1):
            cost = cost_of(totals.costs, self._settings.cosine)
            yield Round("balance", number, cost, *totals.counts.work, time.perf_counter() - start)
            start = time.perf_counter()
        self._warn_if_short()

    def _passes(self, label: bool) -> Iterator[Measured]:
        settings = self._settings
        random = generator(settings.seed, Stream.BALANCE) if settings.may_relocate else None
        upset = yield from self._pass(random, to_means=True, label=label)
        for _ in range(_MORE_PASSES if settings.max_iter else 0):
            if self._best.excess and random:
                # Centers that were brought into a tight group have been drawn out of it again by
                # the points around it. So bring more, and keep them where they are put.
                self._prices.set(np.zeros(len(self._prices.values)))
                yield from self._pass(random, to_means=False, label=label)
                upset = False
            elif upset:
                upset = yield from self._pass(None, to_means=True, label=label)
        if random and settings.max_iter:
            yield from self._refill(random, label)

    def _refill(self, random: np.random.Generator, label: bool) -> Iterator[Measured]:
        """Put the centers of empty clusters on points, and hold the auction again."""
        for _ in range(_MORE_PASSES + 1):
            centers, values, totals = self.result
            empty = np.flatnonzero(totals.weights <= 0)
            if not len(empty):
                break
            if (moved := refilled(self._engine, centers, empty, random)) is None:
                break
            self._prices.move(moved)
            self._prices.set(np.where(totals.weights > 0, 0.0 if values is None else values, 0.0))
            yield from self._auction(label)

    def _pass(
        self, random: np.random.Generator | None, *, to_means: bool, label: bool
    ) -> Generator[Measured, None, bool]:
        """Rounds and then an auction. Returns whether the auction met the limit, but upset the
        cost.
        """
        prices, before = self._prices, np.inf
        if self._settings.max_iter:
            for totals in priced_rounds(self._assigner, self._graph, prices, random, to_means):
                before = totals.costs.sum()
                yield totals
        score = yield from self._auction(label)
        return not score.excess and score.cost >= (1 + _UPSET) * before

    def _auction(self, label: bool) -> Generator[Measured, None, _Score]:
        """Keeps the best of its steps as the result, and gives the score of the last."""
        prices = self._prices
        for reply, values in auction(self._engine, self._assigner.transform, prices, label):
            totals = Measured(*reply[:-1])
            score = _Score.of(prices, totals)
            if score < self._best:
                self._best = score
                self.result = Balanced(prices.centers, values if values.any() else None, totals)
            yield totals
        return score

    def _warn_if_short(self) -> None:
        settings, engine, prices = self._settings, self._engine, self._prices
        option, fullest = settings.spell("balance"), self.result.totals.weights.max()
        if fullest <= prices.limit * (1 + 1e-9):
            if engine.is_sampled:
                warn(
                    f"{option} is met on the sample, and only roughly on all rows. "
                    f"For a firm limit, leave {settings.spell('sample')} out."
                )
            return
        mean = engine.info.weight / len(prices.centers)
        if len(prices.pinned) and not engine.info.weighted:
            cause = f"identical rows weigh {prices.caps.max():,.6g} together and cannot be parted"
            remedy = "Drop duplicates"
        elif len(prices.pinned):
            cause = f"one point alone has a weight of {prices.caps.max():,.6g}"
            remedy = "Lower that weight"
        elif fullest <= prices.cap:
            cause = f"a cluster of {mean:.3g} rows on average is too small to share out more evenly"
            remedy = f"Lower {settings.spell('k')}"
        else:
            cause = "no prices were found that part its rows, which may be alike or heavy"
            remedy = "Drop duplicates"
        warn(
            f"The largest cluster has {fullest / mean:.3g} times the mean weight, and {option} is "
            f"{settings.balance}: {cause}. {remedy}, or raise {option}."
        )
