"""Raising prices, while the centers stand still, until the true labels keep the limit."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from spark_ccl.engines.engine import Engine
from spark_ccl.fitting.balance.prices import Margins, Prices, regions
from spark_ccl.shard.operation import new_stamp
from spark_ccl.shard.operations.bidding import Auction, Auctioned
from spark_ccl.shard.search.centers import Centers
from spark_ccl.shard.search.transform import Float32Transform

_MOST_STEPS = 1000
_PATIENCE = 150
"""Steps that may pass without a new low in the excess weight."""
_CALMING = 15
"""After this many such steps the headroom is halved, since shedding too much may be the cause."""
_WINDOW, _SLOW = 6, 0.7
"""If _WINDOW steps leave more than _SLOW of the excess, prices rise for whole groups of centers."""


def auction(
    engine: Engine, transform: Float32Transform, prices: Prices, label: bool
) -> Iterator[tuple[Auctioned, np.ndarray]]:
    """Yields the true totals at each step, with the prices that give them."""
    info, stamp, k = engine.info, new_stamp(), len(prices.centers)
    mean, row = info.weight / k, info.weight / info.rows
    least, before, stuck, crowded = math.inf, math.inf, 0, np.zeros(k, bool)
    for number in range(1, _MOST_STEPS + 1):
        centers = Centers(prices.centers, transform, prices.values)
        totals = engine.run(Auction(centers, stamp, prices.unit, label), "balance: auction")
        yield totals, prices.values
        excess = prices.excess(totals.weights)
        left = excess.clip(0).sum()
        least, stuck = (left, 0) if left < least - 1e-9 * mean else (least, stuck + 1)
        if not left or stuck == _PATIENCE:
            return
        # A cluster sheds more than its excess, as headroom for what its neighbours shed. The
        # headroom grows as the auction goes on, but all clusters together must keep room for every
        # point.
        headroom = min((prices.cap - mean) * min(0.03 * number, 0.5), 0.1 * mean)
        headroom *= 0.5 ** (stuck // _CALMING)
        shed = np.where(excess > 0, excess + headroom + row / 2, 0)
        rise = Margins(totals.margins, prices.unit).rise_to_shed(shed)
        crowded |= excess > 0
        if not number % _WINDOW:
            if left > _SLOW * before and not crowded.all():
                # Close centers hand the same points to and fro. Only a common rise drives any out.
                groups = regions(prices.centers, crowded, 2 ** (1 + number // _WINDOW % 3))
                numbers = np.full(k, -1)
                for group, members in enumerate(groups):
                    numbers[members] = group
                operation = Auction(centers, stamp, prices.unit, False, numbers)
                exits = engine.run(operation, "balance: ways out").margins
                for members in groups:
                    shed = (excess[members] + headroom).sum(keepdims=True)
                    together = Margins(exits[members].sum(axis=0, keepdims=True), prices.unit)
                    if len(members) > 1 and shed > 0:
                        rise[members] += together.rise_to_shed(shed + row / 2)
            before, crowded = left, np.zeros(k, bool)
        old = prices.values
        prices.set(old + rise, least=old)
        if np.array_equal(prices.values, old):
            return
