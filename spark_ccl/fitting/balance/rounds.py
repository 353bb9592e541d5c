"""Rounds that move centers and prices together, and bring centers into crowded regions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from spark_ccl.fitting.assigner import Assigner
from spark_ccl.fitting.balance.prices import Margins, Prices, regions
from spark_ccl.fitting.centers import stable_order
from spark_ccl.fitting.graph import AllCenters
from spark_ccl.fitting.relocation import choose_moves, split_at_random
from spark_ccl.fitting.workspace import Moves
from spark_ccl.kernels.layout import Sums
from spark_ccl.shard.operations.bidding import PricedRound
from spark_ccl.shard.rounds.assign import Measured
from spark_ccl.shard.search.exact import unit_rows

_MOST_ROUNDS = 100
_INTERVAL = 3
"""Rounds from one relocation to the next."""
_CALM_ROUNDS, _CALM = 5, 1e-3
"""After the last relocation, rounds end when _CALM_ROUNDS in a row differ by under _CALM of the
cost.
"""
_DAMPING = 0.8
"""Neighbours change their prices too, so a round takes at most this fraction of a price's step.

A price that overshoots takes half as much from then on, and slowly more again.
"""
_NEARLY = 0.05
"""A center goes all the way to its mean only if its weight is within this fraction of the limit."""
_SPLIT_GAIN = 0.3
"""What splitting a costly cluster saves once rounds have settled, as a fraction of a low removal
cost.
"""


def priced_rounds(
    assigner: Assigner,
    graph: AllCenters,
    prices: Prices,
    random: np.random.Generator | None,
    to_means: bool,
) -> Iterator[Measured]:
    """Changes ``prices`` and their centers.

    Centers are relocated only if ``random`` is given, and follow their points only if ``to_means``.
    """
    relocating = random is not None
    recent_costs: list[float] = []
    # The halves of a split are of little use by the cost alone, and must not be the next spares.
    halved = np.zeros(len(prices.values), bool)
    damping, signs = np.full(len(prices.values), _DAMPING), np.zeros(len(prices.values))
    for number in range(_MOST_ROUNDS):
        centers = prices.centers
        fields = assigner.next_pass(centers, prices=prices.values)
        operation = PricedRound(*fields, graph.neighbours(number), None, prices.unit)
        totals, bids = assigner.summed(operation, f"balance: round {number + 1}")
        yield Measured(totals.weights, totals.sizes, totals.costs, counts=bids.counts)
        graph.after_round()
        margins, excess = Margins(bids.margins, prices.unit), totals.weights - prices.caps
        if excess.max() <= 0 and not prices.values.any() and not number:
            return
        # The cost, with what it would take to shed the excess at these prices.
        recent_costs = [*recent_costs, totals.costs.sum() + prices.values @ excess][-_CALM_ROUNDS:]
        steady = (
            len(recent_costs) == _CALM_ROUNDS and np.ptp(recent_costs) <= _CALM * recent_costs[-1]
        )
        calm = steady and not relocating
        if to_means:
            prices.move(
                _held_back(prices, excess, assigner.means(centers, totals), assigner.cosine)
            )
        before, signs = signs, np.sign(excess)
        damping = np.minimum(damping * np.where(before * signs < 0, 0.5, 1.2), _DAMPING)
        new = prices.values + damping * signs * margins.rise_to_shed(np.abs(excess))
        # A cluster that has lost nearly all its points cannot say what would bring them back.
        new = np.where(totals.weights < 0.05 * prices.caps, prices.values * 0.8, new)
        if random and relocating and not number % _INTERVAL:
            spares, parents = moves = _moves(
                graph, prices, totals, bids.removal_costs, margins, halved
            )
            halved[spares] = halved[parents] = True
            # The halves have twice the room, and start from half of the price.
            new[spares] = new[parents] = prices.values[parents] / 2
            sizes = totals.costs, totals.weights, assigner.cosine
            prices.move(split_at_random(graph, prices.centers, moves, *sizes, random))
            if len(spares) <= len(centers) // 500 or number > _MOST_ROUNDS // 2:
                relocating, recent_costs = False, []
        prices.set(new - max(new.min(), 0))
        if calm:
            return


def _held_back(prices: Prices, excess: np.ndarray, means: np.ndarray, cosine: bool) -> np.ndarray:
    """The next centers. One whose price is still far off waits for it, or the two would swing."""
    off = np.where(prices.values > 0, np.abs(excess), excess) / prices.cap
    waiting = np.flatnonzero(off > _NEARLY)
    steps = (_NEARLY / off[waiting, None]) ** 2
    moved = prices.centers[waiting] + steps * (means[waiting] - prices.centers[waiting])
    means[waiting] = unit_rows(moved) if cosine else moved
    return means


def _moves(
    graph: AllCenters,
    prices: Prices,
    totals: Sums,
    removal_costs: np.ndarray,
    margins: Margins,
    kept: np.ndarray,
) -> Moves:
    """The relocations that pay. No center marked in ``kept`` becomes a spare.

    A price is also what one unit of a cluster's capacity is worth, so that enters gains and costs.
    """
    centers, excess = prices.centers, totals.weights - prices.caps
    capacity_value = prices.values * prices.caps
    costly = np.quantile(totals.costs, 0.9) or np.inf
    usual = _SPLIT_GAIN * np.quantile(removal_costs, 0.05) / costly
    gains = np.where(
        excess > 0, margins.cost_to_shed(excess) + capacity_value / 2 + usual * totals.costs, 0
    )
    removal_costs = np.where(totals.weights > 0, removal_costs + capacity_value, -1.0)
    # Shedding looks cheap where the neighbours are as full. So a region that lacks whole centers
    # gets them at any cost, and gives none up.
    dear, full = 2 * max(gains.max(), removal_costs.max()), (excess > 0) | (prices.values > 0)
    for members in regions(centers, full, 4):
        lacking = int(excess[members].sum() / prices.cap + 0.5)
        fullest = members[stable_order(-excess[members])[: max(lacking, 0)]]
        gains[fullest] = dear * (1 + totals.weights[fullest] / prices.cap)
        if excess[members].sum() > -prices.cap:
            removal_costs[members] = np.inf
    gains[totals.costs <= 0] = gains[prices.pinned] = 0
    removal_costs[kept] = removal_costs[prices.pinned] = np.inf
    moves = choose_moves(
        gains, removal_costs, max(len(centers) // 8, 1), partial(graph.heirs, centers)
    )
    return moves.only(gains[moves.parents] > removal_costs[moves.spares])
